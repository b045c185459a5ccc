"""Makes a `Table` from records, as JSON and Parquet hold them."""

import datetime
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rdcmh_jax.data.readers.tables.cells import parse
from rdcmh_jax.data.readers.tables.table import MAX_COLUMNS, MISSING, Table, clean, distinct, sample
from rdcmh_jax.errors import RdcmhError

_MAX_DEPTH = 8


def as_text(value: Any) -> str:
    """Writes a typed value as a CSV file would hold it, and a list as JSON."""
    if isinstance(value, str):
        return clean(
            value if value.isascii() else value.encode(errors="replace").decode()
        )  # half a surrogate
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, list | tuple):
        return json.dumps(_texts(value, _MAX_DEPTH), ensure_ascii=False) if value else ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return as_text(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def from_records(records: Iterable[Mapping[str, Any]], path: Path, places: list[str] | None = None) -> Table:
    """Makes a table from one record at a time, so that a streamed file is never held as objects."""
    columns, count = _as_columns(records, path)
    if not columns:
        raise RdcmhError(f"{path} holds no records.")
    places = [f"item {number + 1}" for number in range(count)] if places is None else places
    return Table(path, dict(zip(distinct(map(clean, columns)), columns.values(), strict=True)), places)


def expand_objects(table: Table) -> None:
    """Gives a column of printed objects, such as [{'raw': 'a dog'}], a column for each key, as JSON has."""
    for name, cells in list(table.columns.items()):
        if (filled := sample(cells)[:50]) and all(_holds_objects(cell) for cell in filled):
            inner, _ = _as_columns(
                ({name: None if cell in MISSING else parse(cell) or cell} for cell in cells), table.path
            )
            del table.columns[name]
            table.columns |= {key: each for key, each in inner.items() if any(each)}


def _holds_objects(cell: str) -> bool:
    value = parse(cell) if "{" in cell[:12] else None
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _as_columns(records: Iterable[Mapping[str, Any]], path: Path) -> tuple[dict[str, list[str]], int]:
    columns: dict[str, list[str]] = {}
    count = 0
    for record in records:
        for key, value in _flatten(record, "", _MAX_DEPTH).items():
            cells = columns.setdefault(key, [])
            cells += [""] * (count - len(cells))
            cells.append(as_text(value))
        count += 1
        if len(columns) > MAX_COLUMNS:
            raise RdcmhError(f"{path} has more keys than the limit of {MAX_COLUMNS:,} columns.")
    for cells in columns.values():
        cells += [""] * (count - len(cells))
    # An empty list or null stood for the objects that other records have there.
    outer = {key.rpartition(".")[0] for key in columns}
    return {key: cells for key, cells in columns.items() if key not in outer or any(cells)}, count


def _flatten(record: Mapping[Any, Any], prefix: str, depth: int) -> dict[str, Any]:
    """Flattens inner keys to outer.inner. The keys of a list of objects hold a list each."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if depth and isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.", depth - 1)
        elif depth and isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            members = [_flatten(each, f"{prefix}{key}.", depth - 1) for each in value]
            keys = dict.fromkeys(inner for member in members for inner in member)
            flat |= {inner: [member.get(inner) for member in members] for inner in keys}
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _texts(values: Iterable[Any], depth: int) -> list[Any]:
    return [
        (_texts(each, depth - 1) if depth else "") if isinstance(each, list | tuple) else as_text(each)
        for each in values
    ]
