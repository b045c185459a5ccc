"""The items' own words, in a full-text table (SQLite's FTS5) that follows the `items` table.

Triggers note every changed row, whichever release made the change, and `refresh` catches up with them.
"""

import json
import re
from collections.abc import Iterable, Iterator
from sqlite3 import Connection

from rdcmh_jax.data.text import tokenize
from rdcmh_jax.search.store.rows import has_table

# Stands between the parts of a text, so that a phrase can ask for a whole part. `tokenize` never gives it.
BOUNDARY = "§"
_PARTS = re.compile(r"[,;|\n，；、]")

# `tokenize` has folded case and accents and divided unspaced scripts: FTS5 only splits at spaces, and stems.
_TABLE = """CREATE VIRTUAL TABLE words
USING fts5(text, unstemmed, other, tokenize = 'porter ascii', columnsize = 0)"""
_FOLLOWING = (
    "CREATE TABLE words_pending (row INTEGER PRIMARY KEY)",
    """CREATE TRIGGER words_insert AFTER INSERT ON items WHEN new.details NOTNULL
    BEGIN INSERT OR IGNORE INTO words_pending VALUES (new.row); END""",
    """CREATE TRIGGER words_delete AFTER DELETE ON items WHEN old.details NOTNULL
    BEGIN INSERT OR IGNORE INTO words_pending VALUES (old.row); END""",
    """CREATE TRIGGER words_update AFTER UPDATE OF row, id, details ON items
    BEGIN INSERT OR IGNORE INTO words_pending VALUES (old.row), (new.row); END""",
)
_ITEMS = "SELECT row, id, details FROM items WHERE details NOTNULL"


def is_current(connection: Connection) -> bool:
    return has_table(connection, "words") and not connection.execute("SELECT 1 FROM words_pending").fetchone()


def refresh(connection: Connection) -> None:
    """Brings the table up to date inside a write transaction, and makes it if the index has none."""
    if not has_table(connection, "words"):
        copy_words(connection, connection)
        for statement in _FOLLOWING:
            connection.execute(statement)
        return
    connection.executemany(
        "DELETE FROM words WHERE rowid = ?", connection.execute("SELECT row FROM words_pending")
    )
    _insert(connection, connection.execute(f"{_ITEMS} AND row IN words_pending"))
    connection.execute("DELETE FROM words_pending")


def copy_words(index: Connection, destination: Connection) -> None:
    """Makes the table in `destination`, from all the items of `index`."""
    destination.execute(_TABLE)
    _insert(destination, index.execute(_ITEMS))


def parts_of(text: str) -> list[list[str]]:
    """The words of each stretch between commas, semicolons, bars and line ends.

    >>> parts_of("Café crème, large")
    [['cafe', 'creme'], ['large']]
    """
    return [words for part in _PARTS.split(text) if (words := tokenize(part))]


def bounded(parts: Iterable[Iterable[str]]) -> str:
    """The parts as the table holds them."""
    return " ".join([BOUNDARY, *(word for part in parts for word in (*part, BOUNDARY))])


def unstemmed(word: str) -> str:
    """With an ending that the stemmer leaves alone."""
    return word + BOUNDARY


def _insert(connection: Connection, items: Iterable[tuple[int, str, str]]) -> None:
    connection.executemany(
        "INSERT INTO words (rowid, text, unstemmed, other) VALUES (?, ?, ?, ?)", _entries(items)
    )


def _entries(items: Iterable[tuple[int, str, str]]) -> Iterator[tuple[int, str, str, str]]:
    for row, name, stored in items:
        details = json.loads(stored)
        text, fields = details.get("text", ""), details.get("fields", {})
        if text or fields:
            labels = (label.split("=", 1)[-1] for label in details.get("labels", ()))
            others = dict.fromkeys(each for each in (name, *labels, *fields.values()) if each != text)
            parts = parts_of(text)
            as_written = " ".join(dict.fromkeys(unstemmed(word) for part in parts for word in part))
            yield row, bounded(parts), as_written, " ".join(tokenize(" ".join(others)))
