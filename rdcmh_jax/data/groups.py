"""Tracks the rows that share a picture.

`groups` has a number for each row, and is None where no picture repeats.
"""

from collections.abc import Hashable, Iterable

import numpy as np


def group_numbers(keys: Iterable[Hashable]) -> np.ndarray | None:
    """Numbers equal keys alike, from 0 in order of appearance. A key of None equals no other.

    >>> group_numbers(["b", "a", None, "b", None]).tolist()
    [0, 1, 2, 0, 3]
    """
    numbers: dict[Hashable, int] = {}
    groups = [numbers.setdefault(object() if key is None else key, len(numbers)) for key in keys]
    return np.array(groups) if len(numbers) < len(groups) else None


def first_rows(rows: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Returns the first of `rows` for each picture among them."""
    return rows if groups is None else rows[np.sort(np.unique(groups[rows], return_index=True)[1])]


def rows_of_pictures(chosen: np.ndarray, rows: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Returns those of `rows` that show the picture of a `chosen` row."""
    return rows[np.isin(rows, chosen) if groups is None else np.isin(groups[rows], groups[chosen])]
