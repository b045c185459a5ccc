"""The SQLite file behind an index: its tables, connections and transactions."""

import os
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.folder import damaged

# The write-ahead log lets searches go on, and see the old items, while a long write runs.
_SCHEMA = """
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


class Database:
    """Threads may share it: each transaction borrows a connection of its own."""

    def __init__(self, data_folder: Path) -> None:
        self._path = data_folder / "items.sqlite"
        self._folder = data_folder.parent
        self._idle: list[sqlite3.Connection] = []
        weakref.finalize(self, _close_all, self._idle)

    def create(self) -> None:
        with self._errors_reported(), closing(sqlite3.connect(self._path)) as connection:
            connection.executescript(_SCHEMA)

    def close(self) -> None:
        _close_all(self._idle)

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Everything read in the block is from one moment."""
        with self._errors_reported():
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._connect()
            try:
                connection.execute("BEGIN")
                yield connection
            finally:
                connection.rollback()
                self._idle.append(connection)

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """All that the block writes takes effect, or none of it."""
        with self._errors_reported(), closing(self._connect()) as connection:
            connection.execute("PRAGMA cache_size = -65536")
            connection.execute("BEGIN IMMEDIATE")
            yield connection
            connection.execute("UPDATE state SET revision = revision + 1")
            connection.commit()
            with suppress(sqlite3.OperationalError):  # The write is safe in the log even if this fails.
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _connect(self) -> sqlite3.Connection:
        # SQLite keeps its locks in files beside the database, which a read-only folder has no room for.
        frozen = not os.access(self._path.parent, os.W_OK) and not os.path.exists(f"{self._path}-wal")
        address = f"{self._path.as_uri()}?{'immutable=1' if frozen else 'mode=rw'}"
        return sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False)

    @contextmanager
    def _errors_reported(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_BUSY")):
                raise RdcmhError(
                    f"Cannot use the index in {self._folder}: {error}. What was saved is intact. "
                    "Check the disk's free space and the folder's permissions."
                ) from error
            raise damaged(self._folder, error) from error


def _close_all(connections: list[sqlite3.Connection]) -> None:
    while connections:
        connections.pop().close()
