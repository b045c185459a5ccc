"""The tables of an index's database.

    items            each item's row, id and details: JSON with its text, labels, fields and picture's path
    codes            for each modality and block of 4,096 rows, a packed mask of the rows and their codes
    slots            in the same blocks, each embedding's slot and CRC-32, as two little-endian uint32
    embedding_files  each file's width and committed length
    state, facts     the number of items, a revision that every write raises, and how far a job has got
    sources          how each source was read; `origins` has each item's source, file, times and digests
    pictures         finds a row by its picture, and `composed_ids` by the NFC form of its id

Thumbnails and the table of words have no checksum.
"""

import os
from pathlib import Path
from sqlite3 import Connection

VERSION = 3
PAGE_BYTES = 8192

_BLOCKS = """CREATE TABLE {0} (
    modality TEXT NOT NULL, block INTEGER NOT NULL, items INTEGER NOT NULL,
    present BLOB NOT NULL, {0} BLOB NOT NULL, checksum INTEGER, PRIMARY KEY (modality, block)
)"""
_COUNT_IN = (
    "INSERT INTO source_sizes VALUES (new.source, 1) ON CONFLICT (source) DO UPDATE SET items = items + 1;"
)
_COUNT_OUT = "UPDATE source_sizes SET items = items - 1 WHERE source = old.source;"

TABLES = {
    "state": [
        "CREATE TABLE state (revision INTEGER NOT NULL, items INTEGER NOT NULL)",
        "INSERT INTO state VALUES (0, 0)",
    ],
    "items": [
        """CREATE TABLE items (
            row INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, details TEXT, checksum INTEGER
        )"""
    ],
    "thumbnails": ["CREATE TABLE thumbnails (row INTEGER PRIMARY KEY, jpeg BLOB NOT NULL)"],
    "codes": [_BLOCKS.format("codes")],
    "slots": [_BLOCKS.format("slots")],
    "embedding_files": [
        """CREATE TABLE embedding_files (
            modality TEXT PRIMARY KEY, number INTEGER NOT NULL, generation INTEGER NOT NULL,
            width INTEGER NOT NULL, length INTEGER NOT NULL
        )"""
    ],
    "facts": ["CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL)"],
    "composed_ids": [
        "CREATE TABLE composed_ids (row INTEGER PRIMARY KEY, id TEXT NOT NULL)",
        "CREATE INDEX composed_ids_by_id ON composed_ids (id)",
    ],
    "pictures": [
        "CREATE TABLE pictures (row INTEGER PRIMARY KEY, digest TEXT NOT NULL)",
        "CREATE INDEX pictures_by_digest ON pictures (digest)",
    ],
    "sources": [
        """CREATE TABLE sources (
            number INTEGER PRIMARY KEY, place TEXT NOT NULL UNIQUE, settings TEXT NOT NULL
        )"""
    ],
    "origins": [
        """CREATE TABLE origins (
            row INTEGER PRIMARY KEY, source INTEGER NOT NULL, digests TEXT NOT NULL,
            file BLOB, stamp TEXT, named_by_file INTEGER NOT NULL
        )""",
        "CREATE INDEX origins_by_file ON origins (file) WHERE file IS NOT NULL",
        "CREATE INDEX origins_by_stamp ON origins (stamp) WHERE file IS NOT NULL",
        "CREATE INDEX origins_by_digests ON origins (digests) WHERE file IS NOT NULL",
    ],
    # With these, adding one small file takes no look at the other sources' items.
    "source_sizes": [
        "CREATE INDEX origins_by_source ON origins (source)",
        "CREATE TABLE source_sizes (source INTEGER PRIMARY KEY, items INTEGER NOT NULL)",
        "INSERT INTO source_sizes SELECT source, count(*) FROM origins GROUP BY source",
        f"CREATE TRIGGER sizes_insert AFTER INSERT ON origins BEGIN {_COUNT_IN} END",
        f"CREATE TRIGGER sizes_delete AFTER DELETE ON origins BEGIN {_COUNT_OUT} END",
        f"CREATE TRIGGER sizes_update AFTER UPDATE OF source ON origins BEGIN {_COUNT_OUT}{_COUNT_IN} END",
    ],
}
KEYED_BY_ROW = ("items", "thumbnails", "composed_ids", "pictures", "origins")


def create_missing_tables(connection: Connection) -> None:
    """Creates every table that the database lacks, and marks it as being of the current version."""
    for name, statements in TABLES.items():
        if not has_table(connection, name):
            for statement in statements:
                connection.execute(statement)
    connection.execute(f"PRAGMA user_version = {VERSION}")


def has_table(connection: Connection, name: str) -> bool:
    return connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]).fetchone() is not None


def folder_of(connection: Connection) -> Path:
    """Returns the folder of the build that a database belongs to."""
    query = "SELECT CAST(file AS BLOB) FROM pragma_database_list WHERE name = 'main'"
    return Path(os.fsdecode(connection.execute(query).fetchone()[0])).parent
