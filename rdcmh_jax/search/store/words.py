"""The table that lists, for each term, the rows of the items that have it.

A list is a blob of 16-bit places in a block of rows, so a word that 100,000 items have is read in a few
steps. SQLite's own full-text table hands them over one by one, which takes a hundred times as long. Triggers
note each changed row with what it held before, and `refresh` catches up with them.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from sqlite3 import Connection

import numpy as np

from rdcmh_jax.search.store.checksums import Mismatch
from rdcmh_jax.search.store.rows import parse_details
from rdcmh_jax.search.store.schema import has_table
from rdcmh_jax.search.store.terms import Term, key_of, stems_of, terms_of

BLOCK = 1 << 16
_TERMS_IN_MEMORY = 100_000
_PLACES_IN_MEMORY = 2_000_000

_TABLE = """CREATE TABLE terms (
    key NOT NULL, tag TEXT NOT NULL, block INTEGER NOT NULL, places BLOB NOT NULL,
    PRIMARY KEY (key, tag, block)
) WITHOUT ROWID"""
_NOTE_OLD = "INSERT OR IGNORE INTO terms_pending VALUES (old.row, old.id, old.details);"
_NOTE_NEW = "INSERT OR IGNORE INTO terms_pending VALUES (new.row, NULL, NULL);"
_FOLLOWING = (
    "CREATE TABLE terms_pending (row INTEGER PRIMARY KEY, id TEXT, details TEXT)",
    f"CREATE TRIGGER terms_insert AFTER INSERT ON items WHEN new.details NOTNULL BEGIN {_NOTE_NEW} END",
    f"CREATE TRIGGER terms_delete AFTER DELETE ON items WHEN old.details NOTNULL BEGIN {_NOTE_OLD} END",
    f"CREATE TRIGGER terms_update AFTER UPDATE OF row, id, details ON items BEGIN {_NOTE_OLD}{_NOTE_NEW} END",
)
_WITH_DETAILS = "SELECT row, id, details FROM {} WHERE details NOTNULL {} ORDER BY row"
_ONE_LIST = "key = ? AND tag = ? AND block = ?"

Key = str | bytes
Lists = dict[tuple[Key, str, int], list[int]]


def is_current(connection: Connection) -> bool:
    """Says whether the index has the table. Those of releases 0.1 and 0.2 gain it at their first write."""
    return has_table(connection, "terms")


def refresh(connection: Connection) -> None:
    """Brings the table up to date inside a write transaction, and makes it if the index has none."""
    if not is_current(connection):
        copy_words(connection, connection)
        for statement in _FOLLOWING:
            connection.execute(statement)
        return
    changed = "AND row IN (SELECT row FROM terms_pending)"
    if not _remove(connection, connection.execute(_WITH_DETAILS.format("terms_pending", ""))):
        connection.execute("DELETE FROM terms")
        changed = ""
    _add(connection, connection.execute(_WITH_DETAILS.format("items", changed)))
    connection.execute("DELETE FROM terms_pending")


def copy_words(index: Connection, destination: Connection) -> None:
    """Makes the table in `destination`, from all the items of `index`."""
    destination.execute(_TABLE)
    _add(destination, index.execute(_WITH_DETAILS.format("items", "")))


def look_up(connection: Connection, keys: Sequence[Key], size: int) -> dict[str, np.ndarray]:
    """Returns, for each tag, the rows that have one of the keys. All are under `size`, in no given order."""
    query = f"SELECT tag, block, places FROM terms WHERE key IN ({','.join('?' * len(keys))})"
    blocks: dict[str, list[tuple[int, bytes]]] = defaultdict(list)
    for tag, block, places in connection.execute(query, keys):
        blocks[tag].append((block, places))
    found = {}
    for tag, stored in blocks.items():
        try:
            starts = np.repeat([block * BLOCK for block, _ in stored], [len(each) // 2 for _, each in stored])
            found[tag] = starts + np.frombuffer(b"".join([each for _, each in stored]), "<u2")
            if not 0 <= found[tag].min() <= found[tag].max() < size:
                raise ValueError
        except (TypeError, ValueError) as error:
            raise Mismatch("its table of words names items that it lacks") from error
    return found


def _add(connection: Connection, items: Iterable[tuple[int, str, str]]) -> None:
    statement = """INSERT INTO terms VALUES (?, ?, ?, ?)
        ON CONFLICT (key, tag, block) DO UPDATE SET places = CAST(places || excluded.places AS BLOB)"""
    for lists in _lists(items):
        connection.executemany(statement, ((*key, _packed(places)) for key, places in lists.items()))


def _remove(connection: Connection, items: Iterable[tuple[int, str, str]]) -> bool:
    """Takes the items out of their lists. Returns False if the table does not hold them as expected.

    That happens when an item's details were damaged, or when a newer Unicode divides its words differently.
    """
    try:
        for lists in _lists(items):
            for key, gone in lists.items():
                found = connection.execute(f"SELECT places FROM terms WHERE {_ONE_LIST}", key).fetchone()
                stored = found[0] if found else b""
                if stored == _packed(gone):
                    connection.execute(f"DELETE FROM terms WHERE {_ONE_LIST}", key)
                    continue
                places = np.frombuffer(stored, "<u2")
                left = places[~np.isin(places, gone)]
                if len(left) + len(gone) != len(places):
                    return False
                if len(left):
                    connection.execute(
                        f"UPDATE terms SET places = ? WHERE {_ONE_LIST}", [left.tobytes(), *key]
                    )
                else:
                    connection.execute(f"DELETE FROM terms WHERE {_ONE_LIST}", key)
    except (Mismatch, ValueError):
        return False
    return True


def _lists(items: Iterable[tuple[int, str, str]]) -> Iterator[Lists]:
    """Yields the lists of ascending items, a bounded number at a time."""
    places: dict[Term, list[int]] = defaultdict(list)
    block = count = 0
    for row, name, details in items:
        if row // BLOCK != block or count > _PLACES_IN_MEMORY or len(places) > _TERMS_IN_MEMORY:
            yield _stemmed(places, block)
            places, block, count = defaultdict(list), row // BLOCK, 0
        place, terms = row % BLOCK, terms_of(name, parse_details(details))
        for term in terms:
            places[term].append(place)
        count += len(terms)
    yield _stemmed(places, block)


def _stemmed(places: dict[Term, list[int]], block: int) -> Lists:
    stems = stems_of({word for words, _ in places for word in ([words] if isinstance(words, str) else words)})
    lists: Lists = {}
    for (words, tag), own in places.items():
        key = key_of(words, stems), tag, block
        lists[key] = sorted({*lists[key], *own}) if key in lists else own
    return lists


def _packed(places: list[int]) -> bytes:
    return struct.pack(f"<{len(places)}H", *places)
