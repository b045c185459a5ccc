"""The items' own words, in a full-text table (SQLite's FTS5) that follows the `items` table.

Its columns are the `text`, the same `unstemmed`, the `path` (words of file and folder names, without the
suffix) and all `other` words of the id, labels and fields. Triggers note every changed row, and `refresh`
catches up with them.
"""

import posixpath
import re
from collections.abc import Iterable, Iterator
from sqlite3 import Connection

from rdcmh_jax.data.images.listing import is_picture_name
from rdcmh_jax.data.text import tokenize
from rdcmh_jax.search.store.rows import parse_details
from rdcmh_jax.search.store.schema import has_table
from rdcmh_jax.unicode import composed

# Stands between the parts of a text, so that a phrase can ask for a whole part. `tokenize` never gives it.
BOUNDARY = "§"
_PARTS = re.compile(r"[,;|\n，；、]")
_TWIN_NUMBER = re.compile(r" \(\d+\)$")

# `tokenize` has folded case and accents and divided unspaced scripts: FTS5 only splits at spaces, and stems.
_TABLE = """CREATE VIRTUAL TABLE words
USING fts5(text, unstemmed, other, path, tokenize = 'porter ascii', columnsize = 0)"""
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


def has_paths(connection: Connection) -> bool:
    """Returns whether the table has the `path` column. Release 0.2 kept those words among the `other`."""
    return any(column[1] == "path" for column in connection.execute("PRAGMA table_info(words)"))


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
        "INSERT INTO words (rowid, text, unstemmed, other, path) VALUES (?, ?, ?, ?, ?)", _entries(items)
    )


def _entries(items: Iterable[tuple[int, str, str]]) -> Iterator[tuple[int, str, str, str, str]]:
    for row, name, stored in items:
        details = parse_details(stored)
        text, fields = details.get("text", ""), details.get("fields", {})
        if not (text or fields):
            continue
        # A date or a size is for filters: its numbers would match a file's number.
        cells = [cell for key, cell in fields.items() if key not in details.get("from_picture", ())]
        files = [cell for cell in cells if is_picture_name(cell)]
        if _is_file_name(name, [details.get("path", ""), *files]):
            files.append(name)
        labels = (label.split("=", 1)[-1] for label in details.get("labels", ()))
        others = dict.fromkeys(each for each in (name, *labels, *cells) if each != text and each not in files)
        paths = dict.fromkeys(map(_without_suffix, files))
        parts = parts_of(text)
        as_written = " ".join(dict.fromkeys(unstemmed(word) for part in parts for word in part))
        yield (
            row,
            bounded(parts),
            as_written,
            *(" ".join(tokenize(" ".join(each))) for each in (others, paths)),
        )


def _is_file_name(name: str, files: Iterable[str]) -> bool:
    """Returns whether an id was made from the name of one of these files."""
    last = _TWIN_NUMBER.sub("", posixpath.basename(name))
    names = (composed(_without_suffix(posixpath.basename(file.replace("\\", "/")))) for file in files)
    return is_picture_name(name) or composed(last) in (_TWIN_NUMBER.sub("", each) for each in names)


def _without_suffix(path: str) -> str:
    return posixpath.splitext(path)[0] if is_picture_name(path) else path
