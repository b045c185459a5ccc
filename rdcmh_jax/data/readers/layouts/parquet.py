"""Parquet and Arrow files, with the pictures and class names that Hugging Face keeps in them."""

import json
from typing import Any

import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.readers.layouts.file import DataFile
from rdcmh_jax.data.readers.tables.records import from_records
from rdcmh_jax.data.readers.tables.table import MIN_FEATURES, Table, clean, distinct
from rdcmh_jax.errors import RdcmhError

PARQUET_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather")
_PICTURE_STARTS = (b"\xff\xd8", b"\x89PNG", b"GIF8", b"RIFF", b"BM", b"II*\0", b"MM\0*", b"P5", b"P6")


def read_parquet(file: DataFile, config: DataConfig) -> Table:
    import pyarrow

    file.check_size()
    try:
        stored = _load(file)
        table = Table(file.path, {}, [f"row {number + 1}" for number in range(stored.num_rows)])
        if not stored.num_rows:
            raise RdcmhError(f"{file.path} holds no records.")
        classes = _class_names(stored.schema.metadata or {})
        while any(pyarrow.types.is_struct(kind) for kind in stored.schema.types):
            stored = stored.flatten()
        for name, column in zip(distinct(map(clean, stored.column_names)), stored.columns, strict=True):
            _add(table, name, column)
    except (pyarrow.ArrowException, OSError) as error:
        raise RdcmhError(f"{file.path} is not a whole Parquet or Arrow file: {error}") from error
    table.class_names = {name: names for name, names in classes.items() if name in table.columns}
    return table


def _load(file: DataFile) -> Any:
    import pyarrow.ipc
    import pyarrow.parquet

    if file.head.startswith(b"ARROW1"):
        return pyarrow.ipc.open_file(str(file.path)).read_all()
    if file.suffix == ".arrow":
        return pyarrow.ipc.open_stream(str(file.path)).read_all()
    return pyarrow.parquet.ParquetFile(file.path).read()


def _add(table: Table, name: str, column: Any) -> None:
    if (matrix := _features(column)) is not None:
        table.features[name] = matrix
        return
    try:
        values = column.to_pylist()
    except (ValueError, OverflowError, LookupError):  # nanoseconds, far dates or an unknown time zone
        try:
            values = column.cast("string").to_pylist()
        except (ValueError, NotImplementedError):
            table.notes.append(f"The column '{name}' ({column.type}) is not read.")
            return
    if any(map(_is_picture, values[:100])):
        table.embedded[name.removesuffix(".bytes")] = [value or None for value in values]
    elif any(_is_picture(_first_bytes(value)) for value in values[:100]):
        table.embedded[name] = [_first_bytes(value) for value in values]
        table.notes.append(f"'{name}' holds several pictures a row. The first is used.")
    else:
        table.columns |= from_records(({name: value} for value in values), table.path, []).columns


def _is_picture(value: Any) -> bool:
    return (
        isinstance(value, bytes)
        and len(value) > 32
        and (value.startswith(_PICTURE_STARTS) or value[4:8] == b"ftyp")
    )


def _first_bytes(value: Any) -> Any:
    first = value[0] if isinstance(value, list) and value else None
    return first.get("bytes") if isinstance(first, dict) else first


def _features(column: Any) -> np.ndarray | None:
    """A column of embeddings as a matrix. One of only 0 and 1 is left to be read as labels."""
    import pyarrow.compute

    inner = getattr(column.type, "value_type", None)
    if inner is None or pyarrow.types.is_dictionary(column.type) or not pyarrow.types.is_floating(inner):
        return None
    lengths = pyarrow.compute.list_value_length(column).unique().to_pylist()
    if len(lengths) > 1 or (lengths[0] or 0) < MIN_FEATURES:
        return None
    matrix = pyarrow.compute.list_flatten(column).to_numpy().reshape(len(column), -1)
    return None if np.isin(matrix[:100], (-1, 0, 1)).all() else matrix


def _class_names(metadata: dict[bytes, bytes]) -> dict[str, dict[str, str]]:
    """By column, the name of each class number."""
    try:
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        inner = {
            key: each[0] if isinstance(each, list) else each.get("feature", each)
            for key, each in features.items()
        }
        return {
            key: {str(number): str(name) for number, name in enumerate(each["names"])}
            for key, each in inner.items()
            if each.get("_type") == "ClassLabel"
        }
    except (ValueError, LookupError, TypeError, AttributeError):
        return {}
