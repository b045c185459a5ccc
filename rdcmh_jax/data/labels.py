"""Converts class numbers, class names or a 0/1 matrix to multi-hot labels."""

from typing import Any

import numpy as np

from rdcmh_jax.data.matrices import read_rows, row_chunks
from rdcmh_jax.data.source import MAX_LABELS, multi_hot
from rdcmh_jax.errors import RdcmhError


def to_multi_hot(values: Any, where: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Returns the label matrix and the labels' names, from one column of classes or a 0/1 matrix.

    A matrix's columns are named from 1.
    """
    if values.shape[1] == 1:
        return _from_classes(read_rows(values, slice(None))[:, 0], where)
    _check_count(values.shape[1], where)
    labels = np.empty(values.shape, np.uint8)
    for rows in row_chunks(values):
        chunk = read_rows(values, rows)
        if len(odd := np.argwhere((chunk != 0) & (chunk != 1) & (chunk != -1))):
            raise RdcmhError(
                f"{where} holds {chunk[tuple(odd[0])]:g} for item {rows.start + odd[0][0] + 1}. Labels are a "
                "0/1 matrix or one column of class numbers; name the right variable with `data.labels`."
            )
        labels[rows] = chunk == 1
    return labels, tuple(str(number + 1) for number in range(values.shape[1]))


def _from_classes(classes: np.ndarray, where: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Returns the label matrix and the labels' names, from one class for each item.

    An empty name, NaN or a negative number is an unlabeled item, unless the classes are -1 and 1.
    """
    if classes.dtype.kind == "O":
        _check_count(len(set(classes)), where)
        return multi_hot([[name] if name else [] for name in classes])
    classes = classes.astype(float)
    known = np.unique(classes[~np.isnan(classes)])
    if known.tolist() != [-1, 1]:
        known = known[known >= 0]
    if len(odd := known[np.isinf(known) | (known != np.floor(known))]):
        raise RdcmhError(
            f"{where} holds {odd[0]:g}, which is no class number. Name the labels with `data.labels`."
        )
    _check_count(len(known), where)
    return (classes[:, None] == known).view(np.uint8), tuple(str(int(number)) for number in known)


def _check_count(count: int, where: str) -> None:
    if count > MAX_LABELS:
        raise RdcmhError(
            f"{where} has {count:,} labels, and the limit is {MAX_LABELS:,}. Check `data.labels`."
        )
