"""The tables of an index's database."""

from sqlite3 import Connection

from rdcmh_jax.search.store import rows

# The write-ahead log lets searches go on, and see the old items, while a long write runs.
FIRST = """
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE state (revision INTEGER NOT NULL, items INTEGER NOT NULL);
INSERT INTO state VALUES (0, 0);
CREATE TABLE items (row INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, details TEXT);
CREATE TABLE thumbnails (row INTEGER PRIMARY KEY, jpeg BLOB NOT NULL);
CREATE TABLE codes (
    modality TEXT NOT NULL, block INTEGER NOT NULL, items INTEGER NOT NULL,
    present BLOB NOT NULL, codes BLOB NOT NULL, PRIMARY KEY (modality, block)
);
COMMIT;
"""

# Release 0.1 knows nothing of these. The trigger keeps them true when it writes, so the format stays 1.
_LATER = (
    "CREATE TABLE composed_ids (row INTEGER PRIMARY KEY, id TEXT NOT NULL)",
    "CREATE INDEX composed_ids_by_id ON composed_ids (id)",
    "CREATE TABLE sources (number INTEGER PRIMARY KEY, place TEXT NOT NULL UNIQUE, settings TEXT NOT NULL)",
    """CREATE TABLE origins (
        row INTEGER PRIMARY KEY, source INTEGER NOT NULL, digests TEXT NOT NULL,
        file BLOB, stamp TEXT, named_by_file INTEGER NOT NULL
    )""",
    "CREATE INDEX origins_by_file ON origins (file) WHERE file IS NOT NULL",
    "CREATE INDEX origins_by_stamp ON origins (stamp) WHERE file IS NOT NULL",
    "CREATE INDEX origins_by_digests ON origins (digests) WHERE file IS NOT NULL",
    """CREATE TRIGGER forget_origin AFTER DELETE ON items BEGIN
        DELETE FROM origins WHERE row = old.row;
        DELETE FROM composed_ids WHERE row = old.row;
    END""",
)


def complete(connection: Connection) -> None:
    """Adds the later tables to a database that lacks them, inside a write transaction."""
    if not rows.has_table(connection, "origins"):
        for statement in _LATER:
            connection.execute(statement)
        connection.executemany("INSERT INTO composed_ids VALUES (?, ?)", rows.uncomposed_ids(connection))
