"""A collection's files as shards of items: a folder of pictures as it is walked, or a data set's rows."""

import itertools
import logging
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.dataset import Dataset
from rdcmh_jax.data.images.listing import LeftOut, is_picture_name, walk_pictures
from rdcmh_jax.data.images.pictures import PictureIndex
from rdcmh_jax.data.images.references import Images, Reference
from rdcmh_jax.data.load import load_collection, only_pictures, reads_named_set
from rdcmh_jax.data.modalities import Modality
from rdcmh_jax.errors import RdcmhError, suggest
from rdcmh_jax.printing import printable
from rdcmh_jax.search.ingest.items import (
    PICTURES_A_SHARD,
    Items,
    Part,
    PictureName,
    describe,
    part_of,
    shard_size,
)
from rdcmh_jax.search.store.ids import as_id, id_from_name
from rdcmh_jax.search.store.origins import file_of

logger = logging.getLogger(__name__)

_SETTINGS = {"image": "`data.images`", "text": "`data.text`"}


@dataclass(frozen=True)
class Collection:
    """`total` is None where the items are counted only as they come.

    `covers` says whether a file would be among the pictures if it existed, and `is_listed` whether it is.
    """

    name: str
    shards: Iterable[Items]
    total: int | None = None
    ids_are_row_numbers: bool = False
    covers: Callable[[str], bool] = lambda file: False
    is_listed: Callable[[str], bool] = lambda file: False


def open_collection(config: DataConfig, kinds: Mapping[str, str], fields: Sequence[str] | None) -> Collection:
    """`kinds` are the model's modalities. `fields` are the columns to keep, or None for all."""
    if not reads_named_set(config) and (paths := only_pictures(config)):
        return _pictures([Path(os.path.abspath(path)) for path in paths], kinds, fields)
    return _rows(load_collection(config), kinds, fields)


def _pictures(paths: list[Path], kinds: Mapping[str, str], fields: Sequence[str] | None) -> Collection:
    name = paths[0].resolve().stem
    _usable(name, {"image": Images([])}, kinds)
    shows_file = bool(_shown({"file": []}, fields))
    folders = tuple(os.path.join(path, "") for path in paths if path.is_dir())
    listed = {path: _listed(path) for path in paths if not path.is_dir()}
    files = {file_of(picture) for each in listed.values() for _, picture in each}
    found = [_walked(path) if path.is_dir() else listed[path] for path in dict.fromkeys(paths)]

    def shards() -> Iterator[Items]:
        pictures = itertools.chain(*found)
        while some := list(itertools.islice(pictures, PICTURES_A_SHARD)):
            names = [each for each, _ in some]
            parts = {"image": Part(Images([picture for _, picture in some]), np.arange(len(some)))}
            cells = [{"file": each.path} if shows_file else {} for each in names]
            ids = [id_from_name(posixpath.splitext(each.path)[0]) for each in names]
            yield Items(ids, describe(parts, [[]] * len(some), cells), parts, names)

    return Collection(
        name,
        shards(),
        covers=lambda file: file.startswith(folders),
        is_listed=lambda file: file in files or (file.startswith(folders) and os.path.exists(file)),
    )


def _listed(path: Path) -> list[tuple[PictureName, Reference]]:
    """One picture, or those of an archive, below the folder that it usually wraps them in."""
    if is_picture_name(path.name) and path.is_file():
        return [(PictureName(path.name, path.parent), path)]
    index = PictureIndex(path)
    _report(index.notes, index.warnings)
    return [(PictureName(name, path), picture) for name, picture in index.files.items()]


def _walked(root: Path) -> Iterator[tuple[PictureName, Reference]]:
    """A folder with no picture is refused at once, and any other is walked as it is read."""
    shared, left_out = None, LeftOut()
    for name, _ in walk_pictures(root, left_out):
        folder = posixpath.dirname(name)
        if not (shared := posixpath.commonpath([folder, shared or folder]) if folder else ""):
            break
    if shared is None:
        why = " ".join([*left_out.notes, *left_out.warnings])
        raise RdcmhError(f"{root} holds no pictures (.jpg, .png, .heic and the like). {why}".strip())

    def pictures(prefix: str) -> Iterator[tuple[PictureName, Reference]]:
        left_out = LeftOut()
        yield from ((PictureName(name, root, prefix), file) for name, file in walk_pictures(root, left_out))
        _report(left_out.notes, left_out.warnings)

    return pictures(shared and f"{shared}/")


def _report(notes: Iterable[str], warnings: Iterable[str]) -> None:
    for level, messages in ((logging.INFO, notes), (logging.WARNING, warnings)):
        for message in messages:
            logger.log(level, "%s", printable(message))


def _rows(dataset: Dataset, kinds: Mapping[str, str], fields: Sequence[str] | None) -> Collection:
    modalities, shown = _usable(dataset.name, dataset.modalities, kinds), _shown(dataset.fields, fields)
    owners, ids = _items_of(dataset)
    order = np.argsort(owners, kind="stable")
    bounds = np.searchsorted(owners[order], np.arange(len(ids) + 1))
    pictures = next((each for each in modalities.values() if isinstance(each, Images)), None)

    def shards() -> Iterator[Items]:
        step = shard_size(modalities.values())
        for start in range(0, len(ids), step):
            own = bounds[start : start + step + 1]
            rows, firsts = order[own[0] : own[-1]], order[own[:-1]]
            parts = {}
            for name, whole in modalities.items():
                chosen = firsts if name == "image" or isinstance(whole, Images) else rows
                parts[name] = part_of(whole, chosen, owners[chosen] - start)
            marks = np.maximum.reduceat(dataset.labels[rows], own[:-1] - own[0])
            labels = [[dataset.label_names[label] for label in np.flatnonzero(each)] for each in marks]
            cells = [{name: values[row] for name, values in shown.items()} for row in firsts.tolist()]
            names = [as_id(each) for each in ids[start : start + step].tolist()]
            named = None
            if pictures is not None and dataset.ids_are_picture_names:
                named = list(map(_picture_name, names, pictures.take(firsts).references))
            yield Items(names, describe(parts, labels, cells), parts, named)

    def is_listed(file: str) -> bool:
        if not files and pictures is not None:
            files.update(map(file_of, pictures.references))
        return file in files

    files: set[str | None] = set()
    return Collection(dataset.name, shards(), len(ids), dataset.ids_are_row_numbers, is_listed=is_listed)


def _items_of(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The item of each row, and each item's id. The rows of one picture are one item."""
    firsts, ids = dataset.pictures()
    if dataset.groups is None:
        return firsts, ids
    items = np.zeros(dataset.groups.max() + 1, int)
    items[dataset.groups[firsts]] = np.arange(len(firsts))
    return items[dataset.groups], ids


def _picture_name(name: str, picture: Reference) -> PictureName | None:
    if (file := file_of(picture)) is None:
        return None
    return PictureName(name if is_picture_name(name) else name + os.path.splitext(file)[1])


def _usable(name: str, modalities: Mapping[str, Modality], kinds: Mapping[str, str]) -> dict[str, Modality]:
    for each, modality in modalities.items():
        if each not in kinds:
            logger.warning("The model has no modality '%s', so that part of the data is not indexed.", each)
        elif modality.kind != kinds[each]:
            raise RdcmhError(
                f"The {each} of {name} does not fit the model. "
                f"The model takes {kinds[each]} here, and was given {modality.kind}."
            )
    usable = {each: modality for each, modality in modalities.items() if each in kinds}
    if not usable:
        raise RdcmhError(f"{name} has none of the model's modalities: {', '.join(kinds)}.")
    for each in kinds:
        if each not in usable:
            setting = _SETTINGS.get(each, "`data.views`")
            logger.info("No %s was read for these items. If they have one, name it with %s.", each, setting)
    return usable


def _shown(columns: Mapping[str, Sequence[str]], fields: Sequence[str] | None) -> Mapping[str, Sequence[str]]:
    for name in fields or ():
        if name not in columns:
            raise RdcmhError(f"`fields`: there is no column '{name}'. {suggest(name, columns)}")
    return columns if fields is None else {name: columns[name] for name in fields}
