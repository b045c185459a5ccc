"""Tables that hold a few bytes for each item, such as its code, in checksummed blocks of rows.

Millions of such values load without a look at any id or field.
"""

from collections.abc import Iterator
from sqlite3 import Connection

import numpy as np

from rdcmh_jax.search.store import checksums

BLOCK = 4096
Column = tuple[str, str]
"""A table, and the modality whose values are meant."""

_INSERT = "INSERT INTO {0} VALUES (?, ?, ?, ?, ?, ?)"
# Of a row that keeps its size, SQLite writes only the pages that change.
_UPDATE = """UPDATE {0} SET items = ?3, present = ?4, {0} = ?5, checksum = ?6
    WHERE modality = ?1 AND block = ?2"""


def read_one(connection: Connection, column: Column, block: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns which rows of a block have a value, and the bytes of every row. An empty block gives None."""
    table, modality = column
    query = f"SELECT * FROM {table} WHERE modality = ? AND block = ?"
    found = connection.execute(query, [modality, block]).fetchone()
    return found and _unpack(table, found)


def read_all(connection: Connection, column: Column) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the rows that have a value, and their values, a block at a time in the index's order."""
    table, modality = column
    for found in connection.execute(f"SELECT * FROM {table} WHERE modality = ? ORDER BY block", [modality]):
        present, values = _unpack(table, found)
        places = np.flatnonzero(present)
        yield found[1] * BLOCK + places, values if len(places) == BLOCK else values[places]


def filled_rows(connection: Connection, column: Column) -> np.ndarray:
    """Returns the rows that have a value. It checks no checksum, so that a rebuild can replace damage."""
    table, modality = column
    query = f"SELECT block, present FROM {table} WHERE modality = ? ORDER BY block"
    parts = (
        block * BLOCK + np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8)))
        for block, mask in connection.execute(query, [modality])
    )
    return np.concatenate([np.zeros(0, np.int64), *parts])


def assign(connection: Connection, column: Column, rows: np.ndarray, new: np.ndarray | None) -> None:
    """Sets the rows' values to the rows of the uint8 array `new`, or clears them if it is None."""
    table, modality = column
    blocks, places = np.divmod(rows, BLOCK)
    for block in np.unique(blocks).tolist():
        inside, found = blocks == block, read_one(connection, column, block)
        if new is not None and not found:
            present, values = np.zeros(BLOCK, np.uint8), np.zeros((BLOCK, new.shape[1]), np.uint8)
        elif found and (new is not None or found[0][places[inside]].any()):
            present, values = found[0], found[1].copy()
        else:
            continue
        present[places[inside]] = new is not None
        values[places[inside]] = 0 if new is None else new[inside]
        if not present.any():
            connection.execute(f"DELETE FROM {table} WHERE modality = ? AND block = ?", [modality, block])
            continue
        blobs = np.packbits(present).tobytes(), values.tobytes()
        stored = [modality, block, int(present.sum()), *blobs, checksums.of_block(block, *blobs)]
        connection.execute((_UPDATE if found else _INSERT).format(table), stored)


def _unpack(table: str, stored: tuple) -> tuple[np.ndarray, np.ndarray]:
    _, block, _, present, values, checksum = stored
    are_bytes = isinstance(present, bytes) and isinstance(values, bytes)
    if not are_bytes or checksum not in (None, checksums.of_block(block, present, values)):
        raise checksums.Mismatch(f"the {table} from row {block * BLOCK:,} on do not match their checksum")
    return np.unpackbits(np.frombuffer(present, np.uint8)), np.frombuffer(values, np.uint8).reshape(BLOCK, -1)
