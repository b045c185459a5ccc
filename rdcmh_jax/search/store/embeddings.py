"""Items' embeddings on disk, as float16, in one table for each modality.

Each value ends with the CRC-32 of its numbers, begun from its row, so every read is checked.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from sqlite3 import Connection

import numpy as np
from numpy.typing import DTypeLike

from rdcmh_jax.search.store.checksums import Mismatch
from rdcmh_jax.search.store.folder import Manifest

STORED_TYPE = np.dtype("<f2")
ROWS_AT_ONCE = 4096
_PARAMETERS = 900  # Old builds of SQLite take at most 999 in a statement.


def read(
    connection: Connection,
    manifest: Manifest,
    modality: str,
    rows: Sequence[int],
    dtype: DTypeLike = np.float32,
) -> np.ndarray:
    """Returns the rows' embeddings as (rows, width), with zeros for a row that has none.

    They are stored as float16, and asking for that type saves a conversion.
    """
    found: dict[int, bytes] = {}
    table, width = _table(manifest, modality), manifest.embedding_width
    for start in range(0, len(rows), _PARAMETERS):
        part = rows[start : start + _PARAMETERS]
        listed = ",".join("?" * len(part))
        found.update(connection.execute(f"SELECT row, vector FROM {table} WHERE row IN ({listed})", part))
    _check(found.items(), width)
    absent = bytes(_value_bytes(width))
    halves = _numbers([found.get(row, absent) for row in rows], width)
    return _widened(halves) if dtype is np.float32 else halves.astype(dtype)


def stream(
    connection: Connection, manifest: Manifest, modality: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the rows that have an embedding, ascending, with those embeddings, a few thousand at a time."""
    query = f"SELECT row, vector FROM {_table(manifest, modality)} WHERE row > ? ORDER BY row LIMIT ?"
    last = -1
    while found := connection.execute(query, [last, ROWS_AT_ONCE]).fetchall():
        _check(found, manifest.embedding_width)
        rows, values = zip(*found, strict=True)
        last = rows[-1]
        yield np.array(rows, np.int64), _numbers(values, manifest.embedding_width).astype(np.float32)


def create_tables(connection: Connection, manifest: Manifest, database: str = "main") -> None:
    for modality in manifest.modalities:
        table = f"{database}.{_table(manifest, modality)}"
        connection.execute(f"CREATE TABLE {table} (row INTEGER PRIMARY KEY, vector BLOB NOT NULL)")


def drop_tables(connection: Connection, manifest: Manifest) -> None:
    for modality in manifest.modalities:
        connection.execute(f"DROP TABLE {_table(manifest, modality)}")


def damaged_rows(connection: Connection, manifest: Manifest, modality: str) -> list[int]:
    found = connection.execute(f"SELECT row, vector FROM {_table(manifest, modality)}")
    return list(_damaged(found, manifest.embedding_width))


def write(
    connection: Connection, manifest: Manifest, modality: str, rows: Sequence[int], vectors: np.ndarray
) -> None:
    values = (
        (row, numbers + zlib.crc32(numbers, row).to_bytes(4, "little"))
        for row, numbers in zip(rows, map(np.ndarray.tobytes, np.asarray(vectors, STORED_TYPE)), strict=True)
    )
    connection.executemany(f"INSERT OR REPLACE INTO {_table(manifest, modality)} VALUES (?, ?)", values)


def delete(connection: Connection, manifest: Manifest, rows: Sequence[int]) -> None:
    for modality in manifest.modalities:
        statement = f"DELETE FROM {_table(manifest, modality)} WHERE row = ?"
        connection.executemany(statement, ([row] for row in rows))


def _table(manifest: Manifest, modality: str) -> str:
    return f"embeddings_{list(manifest.modalities).index(modality)}"


def _value_bytes(width: int) -> int:
    return STORED_TYPE.itemsize * width + 4


def _check(found: Iterable[tuple[int, bytes]], width: int) -> None:
    for row in _damaged(found, width):
        raise Mismatch(f"the embedding in row {row:,} does not match its checksum")


def _damaged(found: Iterable[tuple[int, bytes]], width: int) -> Iterator[int]:
    size = _value_bytes(width)
    for row, value in found:
        # The CRC-32 of any bytes followed by their own CRC-32 is this constant.
        if type(value) is not bytes or len(value) != size or zlib.crc32(value, row) != 0x2144DF1C:
            yield row


def _numbers(values: Sequence[bytes], width: int) -> np.ndarray:
    with_checksums = np.frombuffer(b"".join(values), STORED_TYPE).reshape(len(values), width + 2)
    return with_checksums[:, :width]


def _widened(halves: np.ndarray) -> np.ndarray:
    """Converts finite float16 numbers to float32 exactly, in a sixth of the time that `astype` takes.

    >>> _widened(np.array([-1.5, 0, 2**-24], STORED_TYPE)).tolist() == [-1.5, 0, 2**-24]
    True
    """
    bits = halves.view("<i2").astype(np.int32)
    bits <<= 13
    bits &= ~0x70000000  # Widening copied the sign into the exponent's three new bits.
    numbers = bits.view(np.float32)
    numbers *= 2.0**112  # The difference between the two types' exponent biases.
    return numbers
