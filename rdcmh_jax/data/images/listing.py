"""Lists the pictures in a folder, zip or tar, without the copies that systems keep beside them."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

from rdcmh_jax.data.images.archives import Member, archive_members

_SUFFIXES = ".jpg .jpeg .jpe .jfif .png .webp .gif .bmp .tif .tiff .avif .ppm .pgm .heic .heif .hif"
PICTURE_SUFFIXES = tuple(_SUFFIXES.split())
_SYSTEM_FOLDERS = (
    r"\.(?!\.$).*",  # hidden: .thumbnails, .Trash-1000, .@__thumb, .snapshot
    "@eaDir|#recycle|#snapshot|@tmp|@sharebin|@SynoResource",  # Synology
    "@Recycle|@Recently-Snapshot|@__thumb|@Transcode",  # QNAP
    r"\$RECYCLE\.BIN|RECYCLER|System Volume Information|FOUND\.\d{3}|~snapshot",  # Windows and its shares
    r"__MACOSX|Network Trash Folder|Temporary Items|lost\+found",
    r".*\.lrdata",  # Lightroom's previews
)
_SYSTEM_FOLDER = re.compile("|".join(_SYSTEM_FOLDERS), re.IGNORECASE)
_THUMBNAIL_FOLDER = re.compile(r"_*thumb(nail)?s?_*", re.IGNORECASE)
SHOWN = 4

File = Path | Member


@dataclass
class LeftOut:
    """What a walk passed over. `thumbnails` are the pictures in thumbnail folders, by path."""

    folders: set[str] = field(default_factory=set)
    unreadable: list[str] = field(default_factory=list)
    thumbnails: dict[str, File] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        folders = sorted(self.folders - {"__MACOSX"})
        if not folders:
            return ()
        return (f"Left out the system, thumbnail and recycle-bin folders {_some(folders)}.",)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (
            (f"Cannot list {_some(self.unreadable)}. Its pictures are missing.",) if self.unreadable else ()
        )


def is_picture_name(name: str) -> bool:
    return name.lower().endswith(PICTURE_SUFFIXES)


def is_system_folder(name: str) -> bool:
    return _SYSTEM_FOLDER.fullmatch(name) is not None


def walk_pictures(root: Path, left_out: LeftOut) -> Iterator[tuple[str, File]]:
    """Each picture with its path from `root`, in the order of those paths. A folder's are streamed."""
    files = (
        _walk(root, "", set(), left_out)
        if root.is_dir()
        else sorted(archive_members(root), key=itemgetter(0))
    )
    count, thumbnail_folders = 0, set()
    for path, file in files:
        *folders, name = path.split("/")
        if name.startswith(".") or not is_picture_name(name):
            continue
        if system := next(filter(is_system_folder, folders), None):
            left_out.folders.add(system)
        elif small := next(filter(_THUMBNAIL_FOLDER.fullmatch, folders), None):
            thumbnail_folders.add(small)
            left_out.thumbnails[path] = file
        else:
            count += 1
            yield path, file
    # Thumbnails are copies only where there are originals for them. Otherwise they come last.
    if count * 10 < len(left_out.thumbnails):
        thumbnails, left_out.thumbnails = left_out.thumbnails, {}
        yield from thumbnails.items()
    else:
        left_out.folders |= thumbnail_folders


def _walk(folder: Path, prefix: str, seen: set[str], left_out: LeftOut) -> Iterator[tuple[str, File]]:
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    try:
        with os.scandir(folder) as entries:
            names = sorted(entry.name + "/" * _is_folder(entry) for entry in entries)
    except OSError as error:
        left_out.unreadable.append(f"{folder} ({error.strerror})")
        return
    for name in names:
        if not name.endswith("/"):
            yield prefix + name, folder / name
        elif is_system_folder(name[:-1]):
            left_out.folders.add(name[:-1])
        else:
            yield from _walk(folder / name, prefix + name, seen, left_out)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads to itself
        return False


def _some(names: list[str]) -> str:
    return ", ".join(names[:SHOWN]) + (f" and {len(names) - SHOWN:,} more" if len(names) > SHOWN else "")
