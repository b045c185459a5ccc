"""Compiled loops that find the least of some distinct whole numbers, in one row of a matrix.

A processor cannot foresee which way a comparison of two distances goes, so the inner loop has no branch.
"""

import numpy as np

from rdcmh_jax.support.jit import compiled


@compiled
def _partition(keys: np.ndarray, row: int, start: int, end: int) -> int:
    """Moves a range's middle key to its sorted place, after all the lesser ones, and returns that place."""
    # Numba checks no unsigned index for being negative.
    own, place, last, middle = np.uint64(row), np.uint64(start), np.uint64(end - 1), (start + end) // 2
    pivot, keys[own, middle] = keys[own, middle], keys[own, last]
    for other in range(place, last):
        key = keys[own, other]
        keys[own, other], keys[own, place] = keys[own, place], key
        place += np.uint64(key < pivot)
    keys[own, last], keys[own, place] = keys[own, place], pivot
    return np.int64(place)  # type: ignore[return-value]  # Numba would keep `int(place)` unsigned.


@compiled
def select(keys: np.ndarray, row: int, size: int, k: int) -> int:
    """Moves the `k` least of a row's first `size` keys to its front, and returns the greatest of those."""
    start, end = np.int64(0), size
    while True:
        place = _partition(keys, row, start, end)
        if place == k - 1:
            return keys[row, place]
        start, end = (place + 1, end) if place < k else (start, place)


@compiled
def sort_least(keys: np.ndarray, row: int, size: int, k: int) -> None:
    """Puts the `k` least of a row's first `size` keys at its front, in order."""
    pivots, depth, done = np.empty(size + 1, np.int64), 0, np.int64(0)
    pivots[0] = size
    while done < k:
        if pivots[depth] - done > 1:
            pivots[depth + 1] = _partition(keys, row, done, pivots[depth])
            depth += 1
        else:
            done, depth = pivots[depth] + 1, depth - 1
