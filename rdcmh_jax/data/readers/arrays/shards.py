"""Joins files that are numbered pieces of one array, such as img_emb_0.npy and img_emb_1.npy."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdcmh_jax.data.matrices import stack_rows
from rdcmh_jax.errors import RdcmhError

_NUMBERED = re.compile(r"(?P<before>.*?)(?P<number>\d+)(?:[-_]of[-_](?P<total>\d+))?(?P<after>\D*)")
_SHARD_WORD = re.compile(r"(?<![a-z])(shard|part|chunk|batch)[-_.]?$", re.IGNORECASE)
_VIEW_WORD = re.compile(r"(?<![a-z])(view|modality|x)[-_.]?$", re.IGNORECASE)

MIN_ITEM_FILES = 5

Arrays = dict[str, Any]


class File(NamedTuple):
    """Holds a file's arrays. For joined `shards`, `path` is their name without its number."""

    path: Path
    arrays: Arrays
    shards: tuple[Path, ...] = ()


def join_shards(files: Mapping[Path, Arrays], named: Collection[str], *, in_columns: bool) -> list[File]:
    """Joins the files whose names differ only by a number, in the order of those numbers.

    Where the user has `named` some of them for different roles, or their shapes differ, they stay apart.
    """
    sets: dict[Path, dict[int, Path]] = defaultdict(dict)
    for path in files:
        match = _NUMBERED.fullmatch(path.stem)
        if match and not _VIEW_WORD.search(match["before"]) and not _is_named(path, named):
            stem = (_SHARD_WORD.sub("", match["before"]) + match["after"]).strip("-_. ")
            name = (stem or path.absolute().parent.name) + path.suffix
            sets[path.with_name(name)].setdefault(int(match["number"]), path)
    joined: dict = {}
    for path, by_number in sets.items():
        shards = tuple(by_number[number] for number in sorted(by_number))
        pieces = [files[shard] for shard in shards]
        if len(shards) > 1 and _fit_together(pieces, in_columns) and _are_all_there(by_number):
            arrays = {name: _join([piece[name] for piece in pieces], in_columns) for name in pieces[0]}
            joined |= dict.fromkeys(shards, File(path, arrays, shards))
    whole = {id(file): file for file in (joined.get(path) or File(path, files[path]) for path in files)}
    return list(whole.values())


def join_item_files(files: Mapping[Path, Arrays]) -> dict[Path, Arrays]:
    """Joins files that each hold one item's vector into a matrix, with the files' names as its ids."""
    folders: dict[Path, dict[str, Any]] = defaultdict(dict)
    for path, arrays in files.items():
        value = next(iter(arrays.values()), None)
        if (
            value is not None
            and len(arrays) == 1
            and value.dtype.kind == "f"
            and value.shape[:-1] in ((), (1,))
        ):
            folders[path.parent][path.stem] = value
    joined = dict(files)
    for folder, vectors in folders.items():
        shapes = {vector.shape for vector in vectors.values()}
        is_shards = all(len(shape) == 2 for shape in shapes) and all(map(_NUMBERED.fullmatch, vectors))
        is_alone = len(vectors) == sum(path.parent == folder for path in files)
        if len(vectors) >= MIN_ITEM_FILES and len(shapes) == 1 and is_alone and not is_shards:
            joined = {path: arrays for path, arrays in joined.items() if path.parent != folder}
            joined[folder / "embeddings"] = {"": np.stack([vector[:].ravel() for vector in vectors.values()])}
            joined[folder / "ids"] = {"ids": np.array(list(vectors), object)}
    return joined


def check_shards_agree(first: tuple[Path, ...], second: tuple[Path, ...]) -> None:
    """Refuses two modalities whose equally many shards start at different numbers."""
    if len(first) == len(second) and _number(first[0]) != _number(second[0]):
        raise RdcmhError(f"The shards start at {first[0]} but at {second[0]}. Is one missing?")


def _is_named(path: Path, names: Collection[str]) -> bool:
    return any(name in (path.name, path.stem) or Path(name) == path for name in names)


def _number(path: Path) -> int:
    match = _NUMBERED.fullmatch(path.stem)
    return int(match["number"]) if match else 0


def _fit_together(pieces: list[Arrays], in_columns: bool) -> bool:
    def widths(piece: Arrays) -> dict[str, tuple[int, ...]]:
        return {name: each.shape[:-1] if in_columns else each.shape[1:] for name, each in piece.items()}

    return all(widths(piece) == widths(pieces[0]) for piece in pieces)


def _are_all_there(by_number: dict[int, Path]) -> bool:
    """Returns whether the numbers count shards, and refuses a gap among them.

    Those of resnet50 and resnet101 count nothing.
    """
    first, last = min(by_number), max(by_number)
    missing = next((number + 1 for number in sorted(by_number)[:-1] if number + 1 not in by_number), None)
    match = _NUMBERED.fullmatch(by_number[first].stem)
    if missing is None and match and match["total"] and len(by_number) < int(match["total"]):
        missing = first - 1 if first > 1 else last + 1
    elif missing is not None and first > 1:
        return False
    if missing is not None:
        raise RdcmhError(f"Shard {missing} is missing beside {by_number[first]}. Give all the shards.")
    return True


def _join(pieces: list[Any], in_columns: bool) -> Any:
    if pieces[0].ndim != 2:
        return np.concatenate([piece[:] for piece in pieces], axis=-1 if in_columns else 0)
    return stack_rows([piece.T for piece in pieces]).T if in_columns else stack_rows(pieces)
