"""The tables of an index's database."""

from sqlite3 import Connection

VERSION = 2
# Five embeddings of 768 numbers fill a page of this size, where two leave a quarter of the default empty.
PAGE_BYTES = 8192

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
    "codes": [
        """CREATE TABLE codes (
            modality TEXT NOT NULL, block INTEGER NOT NULL, items INTEGER NOT NULL,
            present BLOB NOT NULL, codes BLOB NOT NULL, checksum INTEGER, PRIMARY KEY (modality, block)
        )"""
    ],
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
