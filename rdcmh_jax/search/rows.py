"""Reading and writing an index's items, inside a transaction.

An item's row is its place in the index's order. Codes are kept in blocks of rows, apart from the
items, so that millions of them load without a look at any id or field.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from sqlite3 import Connection
from typing import Any

import numpy as np

BLOCK = 4096


@dataclass(frozen=True)
class Batch:
    """Encoded items. `codes` has, by modality, a mask of the items that have it, and a row an item."""

    ids: Sequence[str]
    codes: Mapping[str, tuple[np.ndarray, np.ndarray]]
    details: Sequence[Mapping[str, Any]]
    thumbnails: Mapping[int, bytes] = field(default_factory=dict)


def revision(connection: Connection) -> int:
    return connection.execute("SELECT revision FROM state").fetchone()[0]


def count_items(connection: Connection) -> int:
    return connection.execute("SELECT items FROM state").fetchone()[0]


def count_codes(connection: Connection) -> dict[str, int]:
    return dict(connection.execute("SELECT modality, sum(items) FROM codes GROUP BY modality"))


def has_codes(connection: Connection, modality: str) -> bool:
    query = "SELECT 1 FROM codes WHERE modality = ? LIMIT 1"
    return connection.execute(query, [modality]).fetchone() is not None


def find_rows(connection: Connection, ids: Sequence[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for start in range(0, len(ids), 900):
        part = ids[start : start + 900]
        query = f"SELECT id, row FROM items WHERE id IN ({','.join('?' * len(part))})"
        found.update(connection.execute(query, part))
    return found


def read_items(connection: Connection, rows: Sequence[int]) -> list[dict[str, Any]]:
    """Each row's id and details."""
    found = {}
    for start in range(0, len(rows), 900):
        part = rows[start : start + 900]
        query = f"SELECT row, id, details FROM items WHERE row IN ({','.join('?' * len(part))})"
        for row, name, details in connection.execute(query, part):
            found[row] = {"id": name, **json.loads(details)} if details else {"id": name}
    return [found[row] for row in rows]


def page_of_rows(connection: Connection, offset: int, limit: int) -> list[int]:
    query = "SELECT row FROM items ORDER BY row LIMIT ? OFFSET ?"
    return [row for (row,) in connection.execute(query, [limit, offset])]


def read_thumbnail(connection: Connection, name: str) -> bytes | None:
    query = "SELECT jpeg FROM thumbnails JOIN items USING (row) WHERE id = ?"
    return next((jpeg for (jpeg,) in connection.execute(query, [name])), None)


def read_code(connection: Connection, modality: str, row: int) -> np.ndarray | None:
    found = _read_block(connection, modality, row // BLOCK)
    return found[1][row % BLOCK] if found and found[0][row % BLOCK] else None


def read_codes(connection: Connection, modality: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows that have a code, and their codes, a block at a time in the index's order."""
    query = "SELECT block, present, codes FROM codes WHERE modality = ? ORDER BY block"
    for block, *blobs in connection.execute(query, [modality]):
        present, codes = _unpack(*blobs)
        places = np.flatnonzero(present)
        yield block * BLOCK + places, codes if len(places) == BLOCK else codes[places]


def write_batch(connection: Connection, batch: Batch, modalities: Sequence[str]) -> int:
    """An item whose id is known is replaced whole, and keeps its row. Returns how many were."""
    known = find_rows(connection, batch.ids)
    (first_free,) = connection.execute("SELECT coalesce(max(row) + 1, 0) FROM items").fetchone()
    free = iter(range(first_free, first_free + len(batch.ids)))
    rows = [known[name] if name in known else next(free) for name in batch.ids]
    _delete(connection, list(known.values()), modalities)
    details = (json.dumps(each, ensure_ascii=False) if each else None for each in batch.details)
    connection.executemany("INSERT INTO items VALUES (?, ?, ?)", zip(rows, batch.ids, details, strict=True))
    thumbnails = ((rows[place], jpeg) for place, jpeg in batch.thumbnails.items())
    connection.executemany("INSERT INTO thumbnails VALUES (?, ?)", thumbnails)
    for modality, (present, codes) in batch.codes.items():
        _set_codes(connection, modality, np.array(rows, np.int64)[present], codes[present])
    connection.execute("UPDATE state SET items = items + ?", [len(rows)])
    return len(known)


def remove_items(connection: Connection, ids: Sequence[str], modalities: Sequence[str]) -> int:
    rows = list(find_rows(connection, ids).values())
    _delete(connection, rows, modalities)
    return len(rows)


def _delete(connection: Connection, rows: list[int], modalities: Sequence[str]) -> None:
    for table in ("items", "thumbnails"):
        connection.executemany(f"DELETE FROM {table} WHERE row = ?", ([row] for row in rows))
    for modality in modalities:
        _set_codes(connection, modality, np.array(rows, np.int64), None)
    connection.execute("UPDATE state SET items = items - ?", [len(rows)])


def _set_codes(connection: Connection, modality: str, rows: np.ndarray, new: np.ndarray | None) -> None:
    """With no `new` codes, the rows lose theirs. A block with none left is dropped."""
    blocks, places = np.divmod(rows, BLOCK)
    for block in np.unique(blocks).tolist():
        if found := _read_block(connection, modality, block):
            present, codes = found[0], found[1].copy()
        elif new is not None:
            present, codes = np.zeros(BLOCK, np.uint8), np.zeros((BLOCK, new.shape[1]), np.uint8)
        else:
            continue
        inside = blocks == block
        present[places[inside]] = new is not None
        codes[places[inside]] = 0 if new is None else new[inside]
        connection.execute("DELETE FROM codes WHERE modality = ? AND block = ?", [modality, block])
        if present.any():
            values = [modality, block, int(present.sum()), np.packbits(present).tobytes(), codes.tobytes()]
            connection.execute("INSERT INTO codes VALUES (?, ?, ?, ?, ?)", values)


def _read_block(connection: Connection, modality: str, block: int) -> tuple[np.ndarray, np.ndarray] | None:
    query = "SELECT present, codes FROM codes WHERE modality = ? AND block = ?"
    found = connection.execute(query, [modality, block]).fetchone()
    return found and _unpack(*found)


def _unpack(present: bytes, codes: bytes) -> tuple[np.ndarray, np.ndarray]:
    return np.unpackbits(np.frombuffer(present, np.uint8)), np.frombuffer(codes, np.uint8).reshape(BLOCK, -1)
