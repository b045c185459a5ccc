"""Checks the arrays and lists that a user holds in memory."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from PIL import Image

from rdcmh_jax.config.data import MAX_ID_LENGTH
from rdcmh_jax.data.groups import group_numbers
from rdcmh_jax.data.images.kinds import is_picture_name
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.labels import to_multi_hot
from rdcmh_jax.data.matrices import first_bad_row
from rdcmh_jax.data.modalities import Features, Modality, Texts
from rdcmh_jax.data.source import MAX_LABELS, Source, Split, multi_hot, no_labels, row_numbers
from rdcmh_jax.data.usable import without_unreadable_pictures
from rdcmh_jax.errors import RdcmhError


def source_from_arrays(
    modalities: Mapping[str, Any],
    *,
    labels: Any,
    train: Any,
    query: Any,
    database: Any,
    ids: Any,
    groups: Any,
    name: str,
) -> Source:
    """Checks the arguments of `Dataset.from_arrays`, and gathers them into a `Source`."""
    if not isinstance(modalities, Mapping) or len(modalities) < 2:
        raise RdcmhError("`modalities` must be a dict of two or more, such as {'image': x, 'text': y}.")
    if odd := [key for key in modalities if not (isinstance(key, str) and key.isidentifier())]:
        raise RdcmhError(f"`modalities`: a name is a word such as 'image' or 'audio', not {odd[0]!r}.")
    read = {key: _modality(values, f"The modality '{key}'") for key, values in modalities.items()}
    items = len(next(iter(read.values())))
    if any(len(modality) != items for modality in read.values()):
        sizes = ", ".join(f"'{key}' has {len(modality):,}" for key, modality in read.items())
        raise RdcmhError(f"Every modality needs a row for each item, but {sizes}.")
    label_matrix, label_names = _labels(labels, items)
    source = Source(
        name=str(name),
        modalities=read,
        ids=row_numbers(items) if ids is None else _ids(ids, items),
        ids_are_row_numbers=ids is None,
        labels=label_matrix,
        label_names=label_names,
        split=_split(train, query, database, items),
        fields={key: each.values for key, each in read.items() if isinstance(each, Texts)},
        groups=_shared_files(read) if groups is None else group_numbers(_column(groups, items, "`groups`")),
    )
    if groups is not None and source.groups is not None:
        source = replace(source, group_ids=np.array([str(key) for key in _column(groups, items, "`groups`")]))
    source = without_unreadable_pictures(source)
    # Nothing is skipped, since the caller's row numbers must stay true.
    for key, modality in source.modalities.items():
        if len(lacking := np.flatnonzero(~modality.present)):
            why = source.absent.get(key, {}).get(int(lacking[0]), ("", "it is empty"))[1]
            raise RdcmhError(
                f"The modality '{key}' lacks {len(lacking):,} of its rows, such as row {lacking[0]}: "
                f"{why.rstrip('.')}. Leave such rows out of every array."
            )
    return source


def _modality(values: Any, where: str) -> Modality:
    if isinstance(values, Features | Texts | Images):
        return values
    if scipy.sparse.issparse(values):
        matrix = scipy.sparse.csr_array(values, copy=True)
        matrix.sum_duplicates()
        return _features(matrix, where)
    if isinstance(values, str | bytes | os.PathLike | Mapping | set) or not hasattr(values, "__len__"):
        raise RdcmhError(
            f"{where} must be an array or a list with a row an item, not {type(values).__name__}."
        )
    if not isinstance(values, list | tuple):
        values = _array(values, where)
        if values.dtype.kind not in "OSUT":
            is_pixels = values.ndim in (3, 4) and values.dtype == np.uint8
            return Images.of(values) if is_pixels else _features(values, where)
        values = (values.astype(str) if values.dtype.kind == "S" else values).tolist()
    values = [None if _is_missing(value) else value for value in values]
    filled = [value for value in values if value is not None]
    if not filled:
        raise RdcmhError(f"{where} is empty.")
    if all(isinstance(value, str) for value in filled):
        if sum(map(is_picture_name, filled)) > len(filled) / 2:
            return Images.of(values)
        return Texts([(value or "").strip() for value in values])
    if all(map(_is_picture, filled)):
        return Images.of(values)
    if isinstance(filled[0], list | tuple) and any(isinstance(each, str) for each in filled[0]):
        raise RdcmhError(
            f"{where} holds several texts a row. Give each text a row of its own, repeat the other "
            "modalities, and say with `groups` which rows share a picture."
        )
    return _features(_array(values, where), where)


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


def _is_picture(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 1 and value.dtype == np.uint8
    return isinstance(value, str | bytes | os.PathLike | Image.Image)


def _array(values: Any, where: str) -> np.ndarray:
    try:
        return values if isinstance(values, np.memmap) else np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:  # ragged rows, or a tensor on a GPU
        raise RdcmhError(f"{where} does not convert to one array: {error}") from error


def _features(matrix: Any, where: str) -> Features:
    if matrix.dtype.name == "bfloat16":
        matrix = matrix.astype(np.float32)
    if matrix.ndim > 2 and matrix.size == len(matrix) * max(
        matrix.shape[1:]
    ):  # such as (items, 1, dimensions)
        matrix = matrix.reshape(len(matrix), max(matrix.shape[1:]))
    if matrix.ndim != 2 or not matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise RdcmhError(
            f"{where} is {matrix.dtype} of shape {matrix.shape}. Features are real numbers of shape (items, "
            "dimensions), pictures uint8 (items, height, width, 3), and texts a list of strings."
        )
    if (row := first_bad_row(matrix)) is not None:
        raise RdcmhError(f"{where} is NaN or infinite in row {row}.")
    return Features(matrix)


def _labels(values: Any, items: int) -> tuple[np.ndarray, tuple[str, ...]]:
    if values is None:
        return no_labels(items)
    if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__len__"):
        raise RdcmhError(f"`labels` must be an array or a list with a row an item, not {values!r:.40}.")
    is_sparse = scipy.sparse.issparse(values)
    _check_length(values.shape[0] if is_sparse else len(values), items, "`labels`")
    if is_sparse:
        return to_multi_hot(scipy.sparse.csr_array(values), "`labels`")
    try:
        array = _array(values, "`labels`")
    except RdcmhError:
        if not isinstance(values, list | tuple):
            raise
        array = np.array(None)  # lists of several lengths
    if array.dtype.kind in "biuf":
        if array.ndim > 2:
            raise RdcmhError(f"`labels` has the shape {array.shape}, not (items,) or (items, labels).")
        return to_multi_hot(array.reshape(items, -1), "`labels`") if array.size else no_labels(items)
    rows = values if isinstance(values, list | tuple) else array.tolist()
    lists = (row if isinstance(row, list | tuple | set | np.ndarray) else [row] for row in rows)
    names = [[_name(each) for each in row if not _is_missing(each) and each != ""] for row in lists]
    if (count := len({name for row in names for name in row})) > MAX_LABELS:
        raise RdcmhError(f"`labels` has {count:,} labels, and the limit is {MAX_LABELS:,}.")
    return multi_hot(names)


def _name(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _column(values: Any, items: int, where: str) -> list[Any]:
    array = _array(values, where)
    if array.ndim != 1:
        raise RdcmhError(f"{where} must hold one value an item, and has the shape {array.shape}.")
    _check_length(len(array), items, where)
    return array.tolist()


def _check_length(length: int, items: int, where: str) -> None:
    if length != items:
        raise RdcmhError(f"{where} has {length:,} rows, and the modalities have {items:,}.")


def _ids(values: Any, items: int) -> np.ndarray:
    rows: dict[str, int] = {}
    for row, value in enumerate(_column(values, items, "`ids`")):
        if _is_missing(value) or not 0 < len(name := _name(value)) <= MAX_ID_LENGTH:
            raise RdcmhError(f"`ids`: row {row} is empty or over the limit of {MAX_ID_LENGTH:,} characters.")
        if rows.setdefault(name, row) != row:
            raise RdcmhError(
                f"`ids`: rows {rows[name]} and {row} are both '{name}'. Each row needs an id of its own; "
                "say with `groups` which rows share a picture."
            )
    return np.array(list(rows))


def _shared_files(modalities: Mapping[str, Modality]) -> np.ndarray | None:
    pictures = next((each for each in modalities.values() if isinstance(each, Images)), None)
    if pictures is None:
        return None
    return group_numbers(each if isinstance(each, Path | bytes) else None for each in pictures.references)


def _split(train: Any, query: Any, database: Any, items: int) -> Split | None:
    if train is None and query is None and database is None:
        return None
    given = {"train": train, "query": query, "database": database}
    parts = {key: _rows(rows, items, f"`{key}`") for key, rows in given.items() if rows is not None}
    everything = np.arange(items)
    if "query" not in parts:
        parts["query"] = np.setdiff1d(everything, np.concatenate(list(parts.values())))
        if not len(parts["query"]):
            raise RdcmhError("No row is left to be a query. Give `query`, or no rows at all to draw a split.")
    parts.setdefault("database", np.setdiff1d(everything, parts["query"]))
    parts.setdefault("train", np.setdiff1d(parts["database"], parts["query"]))
    if not len(parts["database"]):
        raise RdcmhError("Every row is a query, so nothing is left to search. Give `database` too.")
    return Split(**parts)


def _rows(rows: Any, items: int, where: str) -> np.ndarray:
    if isinstance(rows, slice):
        rows = np.arange(items)[rows]
    array = _array(sorted(rows) if isinstance(rows, set) else rows, where)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise RdcmhError(
            f"{where} must be row numbers or a boolean mask, not {array.dtype} of shape {array.shape}."
        )
    if array.dtype.kind == "b":
        _check_length(len(array), items, f"The mask {where}")
        array = np.flatnonzero(array)
    if not len(array):
        raise RdcmhError(f"{where} has no rows.")
    if len(outside := array[(array < 0) | (array >= items)]):
        raise RdcmhError(f"{where} names row {outside[0]}, and the rows are 0 to {items - 1}.")
    unique, counts = np.unique(array, return_counts=True)
    if len(unique) < len(array):
        advice = " If it is a mask, give it as booleans." if unique[-1] <= 1 else ""
        raise RdcmhError(f"{where} names row {unique[counts.argmax()]} more than once.{advice}")
    return unique.astype(np.int64)
