"""Which item a picture is, where ids are made from file names. A file keeps its id as long as it exists."""

import itertools
import logging
import os
import posixpath
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from rdcmh_jax.data.images.references import Images, Reference
from rdcmh_jax.search.ingest.digests import picture_digest
from rdcmh_jax.search.ingest.encoding import THUMBNAIL_SIDE
from rdcmh_jax.search.ingest.entries import Tally
from rdcmh_jax.search.ingest.items import PictureName
from rdcmh_jax.search.store import origins, rows
from rdcmh_jax.search.store.ids import id_from_name
from rdcmh_jax.search.store.origins import Origin, Seen, Stored


class Namer:
    """Finds the stored item that a picture is, or else an id for it.

    `is_listed` says whether a file is one of the pictures that this update reads. An item that `is_protected`
    belongs to another source, and only a file with the same content may take its place.
    """

    def __init__(
        self,
        connection: Connection,
        seen: Seen,
        tally: Tally,
        is_listed: Callable[[str], bool],
        is_protected: Callable[[Origin], bool],
    ) -> None:
        self._connection, self._seen, self._tally = connection, seen, tally
        self._is_listed, self._is_protected = is_listed, is_protected
        self._thumbnail = lru_cache(maxsize=1024)(_thumbnail)

    def identify(self, wanted: str, name: PictureName, picture: Reference) -> tuple[str, Stored | None]:
        """Returns the picture's id and its stored item. A new picture gets `wanted` if that id is free."""
        file = origins.file_of(picture) or name.path
        whole, stem = id_from_name(name.path), id_from_name(_stem(name.path))
        in_root = id_from_name(f"{name.root.name}/{stem}") if name.root else whole
        stored = self._unseen(origins.named_after(self._connection, file))
        if not stored and not self._all_recorded:
            stored = self._unrecorded(name, file, picture)
        for each in () if stored else dict.fromkeys([whole, in_root, stem, wanted]):
            found = self._unseen(origins.by_id(self._connection, each))
            if found and self._may_be(found, picture, name, loosely=each not in (whole, wanted)):
                stored = found
                break
        if stored:
            return stored.id, stored
        numbered = (id_from_name(f"{stem} ({number})") for number in itertools.count(2))
        is_twin = name.root is not None and self._has_twin(wanted, file)
        choices = itertools.chain([wanted], [whole] if is_twin else [], [in_root, whole], numbered)
        chosen = next(each for each in choices if self._is_free(each))
        if chosen != wanted:
            what = "Given a longer id, as another picture has the same name but for its suffix or folder"
            self._tally.count(what, chosen, level=logging.INFO)
        return chosen, None

    def has_same_thumbnail(self, stored: Stored, picture: Reference) -> bool:
        """Compares a picture with a stored thumbnail, for an item whose digest was not recorded."""
        jpeg = rows.read_thumbnail(self._connection, stored.id)
        make = self._thumbnail if isinstance(picture, Path) else _thumbnail
        return jpeg is not None and jpeg == make(picture)

    @cached_property
    def _all_recorded(self) -> bool:
        return origins.all_have_one(self._connection)

    def _unseen(self, stored: Stored | None) -> Stored | None:
        return stored if stored and stored.id not in self._seen else None

    def _is_free(self, name: str) -> bool:
        return name not in self._seen and not origins.by_id(self._connection, name)

    def _has_twin(self, wanted: str, file: str) -> bool:
        """Returns whether the id is taken by a file in the same folder, and not in another source."""
        other = self._seen.file_of(wanted)
        if other is None and (stored := origins.by_id(self._connection, wanted)):
            other = stored.origin.file if stored.origin else None
        return other is None or os.path.basename(other) != os.path.basename(file)

    def _may_be(self, stored: Stored, picture: Reference, name: PictureName, *, loosely: bool) -> bool:
        """Returns whether a picture replaces the stored item. Found `loosely`, it must have its file name."""
        file = origins.file_of(picture) or name.path
        other = stored.origin.file if stored.origin else _named_file(stored, name)
        if not other:
            return not loosely
        has_same_name = id_from_name(os.path.basename(other)) == id_from_name(os.path.basename(file))
        if other == file or _is_same_file(other, file):
            return True
        if self._is_listed(other):
            return False
        if stored.origin and self._is_protected(stored.origin):
            return picture_digest(picture) in stored.origin.digests.values()
        return has_same_name or not (loosely or os.path.exists(other))

    def _unrecorded(self, name: PictureName, file: str, picture: Reference) -> Stored | None:
        """Finds a picture among the items that have no origin.

        Release 0.1 left shared folders out of an id and numbered twins, so any end of the path may be the id.
        """
        found = [
            stored
            for each in _possible_ids(file)
            if (stored := self._unseen(origins.by_id(self._connection, each))) and not stored.origin
        ]
        spellings = {id_from_name(name.path), id_from_name(name.path.removeprefix(name.shared))}
        for stored in found:
            if id_from_name(file_field(stored) or stored.id) in spellings:
                return stored
        for stored in found:
            own = _named_file(stored, name)
            is_copy = (
                own and own != file and self._is_listed(own) and self.has_same_thumbnail(stored, Path(own))
            )
            if not is_copy and self.has_same_thumbnail(stored, picture):
                return stored
        return None


def with_earlier_file_field(details: dict[str, Any], stored: Stored, file: str) -> dict[str, Any]:
    """Keeps the stored `file` field of a picture that is now reached from another folder."""
    earlier = file_field(stored)
    if earlier and "file" in details.get("fields", ()) and Path(file).as_posix().endswith(f"/{earlier}"):
        return details | {"fields": details["fields"] | {"file": earlier}}
    return details


def _possible_ids(file: str) -> Iterator[str]:
    parts = Path(file).parts[1:]
    for start in range(len(parts)):
        path = "/".join(parts[start:])
        yield from map(id_from_name, (path, _stem(path), f"{_stem(path)} (2)", f"{_stem(path)} (3)"))


def file_field(stored: Stored) -> str:
    """Returns the `file` field that a folder's items have, if the id was made from it."""
    path = stored.details.get("fields", {}).get("file", "")
    return path if path and stored.id.startswith(_stem(path)) else ""


def _named_file(stored: Stored, name: PictureName) -> str | None:
    path = file_field(stored)
    return os.path.abspath(os.path.join(name.root or "", name.shared, path)) if path else None


def _stem(path: str) -> str:
    return posixpath.splitext(path)[0]


def _is_same_file(one: str, other: str) -> bool:
    """Returns whether two paths differ only in a way that the system ignores, such as case."""
    try:
        return os.path.samefile(one, other) and os.stat(one).st_nlink == 1 and not os.path.islink(other)
    except OSError:
        return False


def _thumbnail(picture: Reference) -> bytes | None:
    return Images([picture]).decode([0], None, thumbnail_side=THUMBNAIL_SIDE).thumbnails[0]
