"""Where each item came from and what it was encoded from, so that an update can tell what changed."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

from rdcmh_jax.data.images.archives import Member, ZipMember
from rdcmh_jax.data.images.references import Reference
from rdcmh_jax.search.store import rows

_STORED = """SELECT row, id, details, source, digests, file, stamp, named_by_file
    FROM items LEFT JOIN origins USING (row)"""
_WITH_FILE = _STORED.replace("LEFT ", "") + " WHERE file IS NOT NULL"


class Origin(NamedTuple):
    """`digests` are those of the item's inputs, by modality. `file` and `stamp` are its picture's."""

    source: int
    digests: dict[str, str]
    file: str | None
    stamp: str | None
    named_by_file: bool


class Stored(NamedTuple):
    """An item of the index. One that release 0.1 or `Index.add` wrote has no `origin`."""

    row: int
    id: str
    details: dict[str, Any]
    origin: Origin | None


def file_of(picture: Reference) -> str | None:
    return os.path.abspath(str(picture)) if isinstance(picture, Path | Member) else None


def stamp_of(picture: Reference) -> str | None:
    """Changes when the picture does, and is told without reading it. A rename keeps all but the last part."""
    if isinstance(picture, ZipMember):
        return f"{picture.stamp}:"
    if not isinstance(picture, Path | Member):
        return None
    try:
        status = os.stat(picture if isinstance(picture, Path) else picture.archive)
    except OSError:
        return None
    if isinstance(picture, Path):
        return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
    return f"{picture.stamp}:{status.st_ctime_ns}"  # Some programs give every file in a tar one time.


def by_id(connection: Connection, name: str) -> Stored | None:
    found = _first(connection.execute(f"{_STORED} WHERE id = ?", [name]))
    if found or name.isascii():
        return found
    row = rows.find_rows(connection, [name]).get(name)
    return _first(connection.execute(f"{_STORED} WHERE row = ?", [row]))


def named_after(connection: Connection, file: str) -> Stored | None:
    return _first(connection.execute(f"{_WITH_FILE} AND file = ? AND named_by_file", [os.fsencode(file)]))


def by_digests(connection: Connection, digests: dict[str, str]) -> Stored | None:
    return _first(connection.execute(f"{_WITH_FILE} AND digests = ?", [json.dumps(digests, sort_keys=True)]))


def may_be_renamed(connection: Connection, stamp: str) -> bool:
    """Whether some item's picture had this one's size and time of modification."""
    start = stamp.rpartition(":")[0]
    query = "SELECT 1 FROM origins WHERE file IS NOT NULL AND stamp BETWEEN ? AND ?"
    return connection.execute(query, [f"{start}:", f"{start};"]).fetchone() is not None


def all_have_one(connection: Connection) -> bool:
    return connection.execute("SELECT count(*) FROM origins").fetchone()[0] == rows.count_items(connection)


def record(connection: Connection, origins: Iterable[tuple[int, Origin]]) -> None:
    values = (
        (row, source, json.dumps(digests, sort_keys=True), file and os.fsencode(file), stamp, named)
        for row, (source, digests, file, stamp, named) in origins
    )
    connection.executemany("INSERT OR REPLACE INTO origins VALUES (?, ?, ?, ?, ?, ?)", values)


def record_source(connection: Connection, place: str, settings: dict[str, Any]) -> tuple[int, bool]:
    """The number of the source at this place, and whether anything about it is new."""
    text = json.dumps(settings, sort_keys=True)
    query = "SELECT number, settings FROM sources WHERE place = ?"
    if not (found := connection.execute(query, [place]).fetchone()):
        added = connection.execute("INSERT INTO sources (place, settings) VALUES (?, ?)", [place, text])
        return added.lastrowid or 0, True
    connection.execute("UPDATE sources SET settings = ? WHERE number = ?", [text, found[0]])
    return found[0], found[1] != text


def read_sources(connection: Connection) -> dict[str, dict[str, Any]]:
    """By place, the settings of each source that still has an item in the index."""
    query = "SELECT place, settings FROM sources WHERE number IN (SELECT source FROM origins) ORDER BY number"
    return {place: json.loads(settings) for place, settings in connection.execute(query)}


class Seen:
    """The ids that an update has given out, in a temporary table so that memory does not grow with them."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        connection.execute("CREATE TEMP TABLE seen (id TEXT PRIMARY KEY, file BLOB) WITHOUT ROWID")

    def __contains__(self, name: str) -> bool:
        return self._connection.execute("SELECT 1 FROM seen WHERE id = ?", [name]).fetchone() is not None

    def add(self, name: str, file: str | None) -> bool:
        """Whether it is new."""
        values = [name, file and os.fsencode(file)]
        return self._connection.execute("INSERT OR IGNORE INTO seen VALUES (?, ?)", values).rowcount > 0

    def file_of(self, name: str) -> str | None:
        found = self._connection.execute("SELECT file FROM seen WHERE id = ?", [name]).fetchone()
        return found and found[0] and os.fsdecode(found[0])

    def discard(self, name: str) -> None:
        self._connection.execute("DELETE FROM seen WHERE id = ?", [name])

    def others(self) -> Iterator[list[Stored]]:
        """The index's other items, a page at a time. The caller may remove those of a page."""
        query = f"{_STORED} WHERE row > ? AND id NOT IN (SELECT id FROM seen) ORDER BY row LIMIT {rows.BLOCK}"
        last = -1
        while page := list(map(_stored, self._connection.execute(query, [last]))):
            yield page
            last = page[-1].row


def _first(found: Iterator[tuple]) -> Stored | None:
    return next(map(_stored, found), None)


def _stored(values: tuple) -> Stored:
    row, name, details, source, digests, file, stamp, named = values
    origin = digests and Origin(source, json.loads(digests), file and os.fsdecode(file), stamp, bool(named))
    return Stored(row, name, json.loads(details) if details else {}, origin)
