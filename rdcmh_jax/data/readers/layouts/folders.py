"""Pictures with no table: captions in sidecar files, as WebDataset has them too, and folders as classes."""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.images.archives import READ_ERRORS, Member, archive_members
from rdcmh_jax.data.images.pictures import PictureIndex, is_picture_name
from rdcmh_jax.data.readers.tables.cells import as_numbers
from rdcmh_jax.data.readers.tables.columns import CAPTION_NAMES
from rdcmh_jax.data.readers.tables.encoding import decode_text
from rdcmh_jax.data.readers.tables.records import from_records
from rdcmh_jax.data.readers.tables.split_column import part_named, part_of_file
from rdcmh_jax.data.readers.tables.table import Table, distinct, fold_name
from rdcmh_jax.errors import RdcmhError

MAX_SIDECAR_BYTES = 2**20
_TEXT_SUFFIXES = (".txt", ".caption", ".text", ".caption.txt")
_SUFFIXES = (*_TEXT_SUFFIXES, ".json", ".cls")
_CAPTION_KEY = re.compile(rb'"(?:text|%b)"\s*:' % "|".join(CAPTION_NAMES).encode(), re.IGNORECASE)
_PICTURE_FOLDER = re.compile(r"(?<![^/])(?:images?|imgs?|photos|pictures)/", re.IGNORECASE)
_TEXT_FOLDERS = ("captions", "caption", "texts", "text")
_SAMPLED = 20


class Picture(NamedTuple):
    """`name` is below the folders that all of the root's pictures share, and `path` from the root."""

    root: Path
    name: str
    path: str
    file: Path | Member


def has_sidecars(root: Path) -> bool:
    """Whether a caption lies beside the first pictures. It lists no large folder whole."""
    if root.is_file():
        if is_picture_name(root.name):
            return False
        members = _sidecar_files(root)
        paths = [name for name in members if is_picture_name(name)]
        paths = paths[:: max(1, len(paths) // _SAMPLED)]
        return _mostly_captioned([_sidecars(path, members.get) for path in paths])

    def on_disk(path: str) -> Path | None:
        return root / path if os.path.isfile(root / path) else None

    found: list[dict[str, Any]] = []
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if name[0].isalnum())
        pictures = sorted(name for name in names if is_picture_name(name) and not name.startswith("."))
        for name in pictures[:: max(1, len(pictures) // _SAMPLED)]:
            found.append(_sidecars(Path(folder, name).relative_to(root).as_posix(), on_disk))
        if len(found) >= _SAMPLED:
            break
    return _mostly_captioned(found)


def read_folders(roots: Sequence[Path], config: DataConfig, *, with_sidecars: bool) -> Table:
    """A row a picture. Its id is its path without the suffix."""
    notes: list[str] = []
    warnings: list[str] = []
    pictures = [picture for root in roots for picture in _pictures(root, notes, warnings)]
    files = {root: _sidecar_files(root) if with_sidecars else {} for root in roots}
    wanted = {fold_name(name) for name in (*config.text, *config.labels)}
    unreadable: list[str] = []

    def record(picture: Picture) -> dict[str, Any]:
        folders = [each for each in picture.name.split("/")[:-1] if not part_named(each)]
        derived = {
            "folder": _words(folders[-1] if folders else Path(str(picture.file)).absolute().parent.name),
            "name": _words(picture.name.rpartition("/")[2].rpartition(".")[0]),
        }
        sidecars = _sidecars(picture.path, files[picture.root].get)
        return {
            **_contents(sidecars, config.encoding, unreadable),
            **{column: value for column, value in derived.items() if column in wanted},
            "file": picture.name,
        }

    table = from_records(map(record, pictures), roots[0], [str(each.file) for each in pictures])
    table.embedded = {"image": [each.file for each in pictures]}
    ids = [each.name.rpartition(".")[0] for each in pictures]
    table.ids, table.notes, table.warnings = distinct(ids), notes, warnings
    if unreadable:
        table.warnings.append(f"{len(unreadable):,} sidecar files cannot be read: {unreadable[0]}")
    if "caption" in table.columns:
        table.roles = {"text": "caption"}
        table.notes.append("'caption' is the text file beside each picture; each of its lines is a text.")
    if any(each.name.count("/") for each in pictures) and not wanted & {"folder"}:
        table.notes.append(
            "The pictures are in folders. `data.labels='folder'` takes their names as labels, and "
            "`data.text='folder'` as the text."
        )
    parts = [_part(each, is_alone=len(roots) == 1) for each in pictures]
    if (with_sidecars or wanted) and all(parts) and len(set(parts)) > 1 and "split" not in table.columns:
        table.columns["split"] = parts
        table.notes.append("The column 'split' is made from the names of the folders or archives.")
    return table


def _pictures(root: Path, notes: list[str], warnings: list[str]) -> Iterator[Picture]:
    if is_picture_name(root.name) and root.is_file():
        yield Picture(root, root.name, root.name, root)
        return
    index = PictureIndex(root)
    notes += index.notes
    warnings += index.warnings
    yield from (
        Picture(root, path.removeprefix(index.shared), path, file) for path, file in index.paths.items()
    )


def _part(picture: Picture, *, is_alone: bool) -> str:
    inside = next((each for each in picture.name.split("/")[:-1] if part_named(each)), "")
    return inside or ("" if is_alone else part_of_file(picture.root))


def _words(name: str) -> str:
    return name.replace("_", " ")


def _sidecar_files(root: Path) -> Mapping[str, Any]:
    if root.is_file():
        return {} if is_picture_name(root.name) else dict(archive_members(root))
    return {
        Path(folder, name).relative_to(root).as_posix(): Path(folder, name)
        for folder, _, names in os.walk(root)
        for name in names
        if name.lower().endswith(_SUFFIXES)
    }


def _sidecars(path: str, find: Callable[[str], Any]) -> dict[str, Any]:
    """By suffix: a.txt or a.jpg.txt beside a.jpg, a.txt for a.image.jpg, or text/a.txt for images/a.jpg."""
    stems = [path.rpartition(".")[0], path]
    if keyed := re.fullmatch(r"(.+)\.[a-z]+\.\w+", path):
        stems.append(keyed[1])
    if _PICTURE_FOLDER.search(path):
        stems += [_PICTURE_FOLDER.sub(f"{folder}/", stems[0], count=1) for folder in _TEXT_FOLDERS]
    found: dict[str, Any] = {}
    for suffix in _SUFFIXES:
        names = (stem + each for stem in stems for each in (suffix, suffix.upper()))
        if file := next(filter(None, map(find, names)), None):
            found[suffix] = file
    return found


def _mostly_captioned(samples: Sequence[Mapping[str, Any]]) -> bool:
    """Files of boxes, as YOLO's, and of a camera's data are no captions."""

    def is_caption(suffix: str, file: Any) -> bool:
        try:
            data = _read(file)
        except RdcmhError:
            return False
        if suffix == ".json":
            return bool(_CAPTION_KEY.search(data))
        text = data.decode(errors="ignore").strip()
        return suffix == ".cls" or (bool(text) and as_numbers(text) is None)

    captioned = sum(any(is_caption(*each) for each in sidecars.items()) for sidecars in samples)
    return captioned > len(samples) / 10


def _contents(sidecars: Mapping[str, Any], encoding: str, unreadable: list[str]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for suffix, file in sidecars.items():
        try:
            text = decode_text(_read(file), Path(str(file)), encoding)[0]
            if suffix == ".json":
                value = json.loads(text, strict=False)
                record = (value if isinstance(value, dict) else {"caption": value}) | record
            elif suffix == ".cls":
                record["label"] = text
            elif lines := [line for line in text.splitlines() if line.strip()]:
                record.setdefault("caption", lines if len(lines) > 1 else lines[0])
        except RdcmhError as error:
            unreadable.append(str(error))
        except (ValueError, RecursionError) as error:
            unreadable.append(f"{file} is not valid JSON: {error}.")
    return record


def _read(file: Path | Member) -> bytes:
    try:
        if (file.stat().st_size if isinstance(file, Path) else file.size) > MAX_SIDECAR_BYTES:
            raise RdcmhError(f"{file} is over the limit of {MAX_SIDECAR_BYTES >> 20} MB a sidecar file.")
        return file.read_bytes()
    except READ_ERRORS as error:
        raise RdcmhError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from error
