"""The files inside a zip or tar, read in place."""

import lzma
import os
import posixpath
import tarfile
import threading
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from rdcmh_jax.errors import RdcmhError

TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
ARCHIVE_SUFFIXES = (".zip", *TAR_SUFFIXES)
# A compressed tar can only be read from its start, so its files are held in memory.
MAX_COMPRESSED_TAR_BYTES = 2**30
READ_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
)
_COMPRESSED_STARTS = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_ZIP_LOCK = threading.Lock()


@dataclass(frozen=True, slots=True)
class ZipMember:
    archive: zipfile.ZipFile
    info: zipfile.ZipInfo

    def __str__(self) -> str:
        return f"{self.archive.filename}/{self.info.filename}"

    @property
    def size(self) -> int:
        return self.info.file_size

    @property
    def stamp(self) -> str:
        """Changes with the content, which is not read for it."""
        return f"{self.size}:{self.info.CRC}"

    def __reduce__(self) -> tuple[Callable[..., "ZipMember"], tuple[str, zipfile.ZipInfo]]:
        """An open file cannot be sent to another process, so that one opens the zip again."""
        return _reopened, (os.path.abspath(self.archive.filename or ""), self.info)

    def read_bytes(self) -> bytes:
        with _ZIP_LOCK, self.archive.open(self.info) as member:
            return member.read(self.size)


@dataclass(frozen=True, slots=True)
class TarMember:
    archive: Path
    name: str
    offset: int
    size: int
    mtime: float = 0
    content: bytes | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.archive}/{self.name}"

    @property
    def stamp(self) -> str:
        return f"{self.size}:{self.mtime}:{self.offset}"

    def read_bytes(self) -> bytes:
        if self.content is not None:
            return self.content
        with self.archive.open("rb") as file:
            file.seek(self.offset)
            return file.read(self.size)


Member = ZipMember | TarMember


def is_archive_name(name: str) -> bool:
    return name.lower().endswith(ARCHIVE_SUFFIXES)


def archive_members(path: Path) -> list[tuple[str, Member]]:
    """Every regular file with its name, in the archive's order. Symbolic links in a tar are not followed."""
    try:
        return _tar_members(path) if path.name.lower().endswith(TAR_SUFFIXES) else _zip_members(path)
    except READ_ERRORS as error:
        reason = str(getattr(error, "strerror", None) or error).splitlines()[0].rstrip(":")
        raise RdcmhError(f"{path} is neither a folder nor a whole zip or tar file ({reason}).") from error


def _zip_members(path: Path) -> list[tuple[str, Member]]:
    archive = zipfile.ZipFile(path)
    return [(_zip_name(info), ZipMember(archive, info)) for info in archive.infolist() if not info.is_dir()]


def _reopened(path: str, info: zipfile.ZipInfo) -> ZipMember:
    return ZipMember(_open_zip(path, os.stat(path).st_mtime_ns), info)


@lru_cache(maxsize=8)
def _open_zip(path: str, _modified: int) -> zipfile.ZipFile:
    return zipfile.ZipFile(path)


def _zip_name(info: zipfile.ZipInfo) -> str:
    name = _normal(info.filename)
    try:  # macOS writes UTF-8 names without the flag that says so.
        return name if info.flag_bits & 0x800 else name.encode("cp437").decode()
    except UnicodeError:
        return name


def _tar_members(path: Path) -> list[tuple[str, Member]]:
    with path.open("rb") as file:
        is_compressed = file.read(6).startswith(_COMPRESSED_STARTS)
    members: dict[str, TarMember] = {}  # Of two files with one name the later counts, as in unpacking.
    with tarfile.open(path) as archive:
        for info in archive:
            name = _normal(info.name)
            if is_compressed and info.offset_data + info.size > MAX_COMPRESSED_TAR_BYTES:
                raise RdcmhError(
                    f"{path} is compressed and holds over {MAX_COMPRESSED_TAR_BYTES >> 20:,} MB, so it "
                    "cannot be read in place. Decompress it to a plain .tar."
                )
            if info.islnk() and (target := members.get(_normal(info.linkname))):
                members[name] = replace(target, name=name)
            elif info.isreg():
                stream = archive.extractfile(info) if is_compressed else None
                content = stream.read() if stream else None
                members[name] = TarMember(path, name, info.offset_data, info.size, info.mtime, content)
    return list(members.items())


def _normal(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/")
