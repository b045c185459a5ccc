"""Reading and writing an index's items, inside a transaction.

An item's row is its place in the index's order. Codes are kept in blocks of rows, apart from the
items, so that millions of them load without a look at any id or field.
"""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from sqlite3 import Connection
from typing import Any

import numpy as np

from rdcmh_jax.unicode import composed, decomposed

BLOCK = 4096
_BLOCK_QUERY = "SELECT present, codes FROM codes WHERE modality = ? AND block = ?"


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
    """By each id as it is asked for, which matches in either Unicode form."""
    found: dict[str, int] = {}
    for start in range(0, len(ids), 900):
        part = ids[start : start + 900]
        query = f"SELECT id, row FROM items WHERE id IN ({','.join('?' * len(part))})"
        found.update(connection.execute(query, part))
    for name in ids:
        if name not in found and (row := _find_other_form(connection, name)) is not None:
            found[name] = row
    return found


def _find_other_form(connection: Connection, name: str) -> int | None:
    forms = composed(name), decomposed(name)
    if forms[0] == forms[1] == name:
        return None
    if found := connection.execute("SELECT row FROM items WHERE id IN (?, ?)", forms).fetchone():
        return found[0]
    # A path may be in both forms at once, with its folder named on one system and its file on another.
    if has_table(connection, "composed_ids"):
        found = connection.execute("SELECT row FROM composed_ids WHERE id = ?", forms[:1]).fetchone()
        return found and found[0]
    return next((row for row, each in uncomposed_ids(connection) if each == forms[0]), None)


def uncomposed_ids(connection: Connection) -> Iterator[tuple[int, str]]:
    """The rows whose id is not composed, each with the composed form. It reads every id."""
    found = connection.execute("SELECT row, id FROM items WHERE id GLOB '*[^ -~]*'")
    return ((row, composed(name)) for row, name in found if composed(name) != name)


def has_table(connection: Connection, name: str) -> bool:
    return connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]).fetchone() is not None


def read_items(connection: Connection, rows: Sequence[int]) -> list[dict[str, Any]]:
    """Each row's id and details."""
    found = {}
    for start in range(0, len(rows), 900):
        part = rows[start : start + 900]
        query = f"SELECT row, id, details FROM items WHERE row IN ({','.join('?' * len(part))})"
        stored = connection.execute(query, part).fetchall()
        # One call parses them all in a third of the time.
        parsed = json.loads(f"[{','.join([details or '{}' for _, _, details in stored])}]")
        for (row, name, _), item in zip(stored, parsed, strict=True):
            item["id"], found[row] = name, item
    return [found[row] for row in rows]


def page_of_rows(connection: Connection, offset: int, limit: int) -> list[int]:
    query = "SELECT row FROM items ORDER BY row LIMIT ? OFFSET ?"
    return [row for (row,) in connection.execute(query, [limit, offset])]


def read_thumbnail(connection: Connection, name: str) -> bytes | None:
    row = find_rows(connection, [name]).get(name)
    found = connection.execute("SELECT jpeg FROM thumbnails WHERE row = ?", [row]).fetchone()
    return found and found[0]


def read_code(connection: Connection, modality: str, row: int) -> np.ndarray | None:
    block, place = divmod(row, BLOCK)
    present, codes = connection.execute(_BLOCK_QUERY, [modality, block]).fetchone() or (None, b"")
    if not present or not present[place // 8] & (128 >> place % 8):
        return None
    size = len(codes) // BLOCK
    return np.frombuffer(codes[place * size : (place + 1) * size], np.uint8)


def read_codes(connection: Connection, modality: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows that have a code, and their codes, a block at a time in the index's order."""
    query = "SELECT block, present, codes FROM codes WHERE modality = ? ORDER BY block"
    for block, *blobs in connection.execute(query, [modality]):
        present, codes = _unpack(*blobs)
        places = np.flatnonzero(present)
        yield block * BLOCK + places, codes if len(places) == BLOCK else codes[places]


def read_all(
    connection: Connection, modalities: Sequence[str]
) -> Iterator[tuple[str, dict[str, Any], list[bytes | None]]]:
    """Every item's id, details and code in each modality, in the index's order and in bounded memory."""
    items = connection.execute("SELECT row, id, details FROM items ORDER BY row")
    for block, inside in itertools.groupby(items, lambda item: item[0] // BLOCK):
        blocks = [_read_block(connection, modality, block) for modality in modalities]
        for row, name, details in inside:
            place = row % BLOCK
            codes = [found[1][place].tobytes() if found and found[0][place] else None for found in blocks]
            yield name, json.loads(details) if details else {}, codes


def write_batch(connection: Connection, batch: Batch, modalities: Sequence[str]) -> int:
    """An item whose id is known is replaced whole, and keeps its row and spelling. Returns how many were."""
    known = find_rows(connection, batch.ids)
    spelling = _ids_of(connection, known)
    ids = [spelling.get(name, name) for name in batch.ids]
    (first_free,) = connection.execute("SELECT coalesce(max(row) + 1, 0) FROM items").fetchone()
    free = iter(range(first_free, first_free + len(batch.ids)))
    rows = [known[name] if name in known else next(free) for name in batch.ids]
    _delete(connection, list(known.values()), modalities)
    details = map(_as_json, batch.details)
    connection.executemany("INSERT INTO items VALUES (?, ?, ?)", zip(rows, ids, details, strict=True))
    others = ((row, composed(name)) for row, name in zip(rows, ids, strict=True) if composed(name) != name)
    connection.executemany("INSERT INTO composed_ids VALUES (?, ?)", others)
    thumbnails = ((rows[place], jpeg) for place, jpeg in batch.thumbnails.items())
    connection.executemany("INSERT INTO thumbnails VALUES (?, ?)", thumbnails)
    for modality, (present, codes) in batch.codes.items():
        _set_codes(connection, modality, np.array(rows, np.int64)[present], codes[present])
    connection.execute("UPDATE state SET items = items + ?", [len(rows)])
    return len(known)


def write_details(connection: Connection, row: int, details: Mapping[str, Any]) -> None:
    connection.execute("UPDATE items SET details = ? WHERE row = ?", [_as_json(details), row])


def remove_items(connection: Connection, ids: Sequence[str], modalities: Sequence[str]) -> int:
    rows = list(set(find_rows(connection, ids).values()))
    _delete(connection, rows, modalities)
    return len(rows)


def _ids_of(connection: Connection, rows: Mapping[str, int]) -> dict[str, str]:
    """The stored spelling of those ids that may have another."""
    query = "SELECT id FROM items WHERE row = ?"
    return {
        name: connection.execute(query, [row]).fetchone()[0]
        for name, row in rows.items()
        if not name.isascii()
    }


def _as_json(details: Mapping[str, Any]) -> str | None:
    return json.dumps(details, ensure_ascii=False) if details else None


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
    found = connection.execute(_BLOCK_QUERY, [modality, block]).fetchone()
    return found and _unpack(*found)


def _unpack(present: bytes, codes: bytes) -> tuple[np.ndarray, np.ndarray]:
    return np.unpackbits(np.frombuffer(present, np.uint8)), np.frombuffer(codes, np.uint8).reshape(BLOCK, -1)
