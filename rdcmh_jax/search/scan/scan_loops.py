"""The compiled loops of search. `planes` are codes as (words, items), and `queries` are (queries, words).

With one word of every code side by side, the processor counts the bits of several codes at once.
"""

import numpy as np

from rdcmh_jax.evaluation.jit import compiled, popcount
from rdcmh_jax.search.scan.folded_distance import RUN, USEFUL_BOUND, may_be_under

BLOCK = 256
FAR = 1 << 30


@compiled
def _measure(planes: np.ndarray, query: np.ndarray, start: int, end: int, distances: np.ndarray) -> int:
    """Fills `distances` for the codes from `start` to `end`, and returns the least."""
    least = np.int64(FAR)
    for column in range(len(planes)):
        word, words, least = query[column], planes[column, start:end], np.int64(FAR)
        for item in range(len(words)):
            distance = np.int64(popcount(words[item] ^ word)) + (distances[item] if column else 0)
            distances[item] = distance
            least = min(least, distance)
    return int(least)


@compiled
def _any_under(plane: np.ndarray, word: np.integer, start: int, end: int, bound: int) -> bool:
    """Most blocks end here, so it stores nothing, and gathers signs, which is cheaper than a minimum."""
    signs = np.int64(0)
    for item in range(np.uint64(start), np.uint64(end)):
        signs |= np.int64(popcount(plane[item] ^ word)) - bound
    return bool(signs < 0)


@compiled
def _any_long_under(
    planes: np.ndarray, query: np.ndarray, start: int, end: int, bound: int, sums: np.ndarray
) -> bool:
    """As `_any_under`, for codes of several words. `sums` is scratch."""
    first, count, last = np.uint64(start), np.uint64(end - start), len(planes) - 1
    word = query[0]
    for item in range(count):
        sums[item] = np.int64(popcount(planes[0, first + item] ^ word)) - bound
    for column in range(1, last):
        word = query[column]
        for item in range(count):
            sums[item] += np.int64(popcount(planes[column, first + item] ^ word))
    word, signs = query[last], np.int64(0)
    for item in range(count):
        signs |= sums[item] + np.int64(popcount(planes[last, first + item] ^ word))
    return bool(signs < 0)


@compiled
def nearest(
    planes: np.ndarray, queries: np.ndarray, spans: np.ndarray, places: np.ndarray, distances: np.ndarray
) -> None:
    """Fills `places` and `distances`, (queries, k), from each query's `spans`, (queries, spans, 2).

    Distances are small integers, so a count of each takes the place of a heap. Ties stay in the order
    of reading. Where the spans hold fewer than k codes, a row ends in places of -1, at distance `FAR`.
    """
    k, levels = places.shape[1], 8 * planes.itemsize * len(planes) + 1
    # A code is kept only while fewer than k are as near, so at most k are kept at each distance.
    kept = np.empty((min(k * levels, planes.shape[1]), 2), np.int64)
    block, counts = np.empty(BLOCK, np.int64), np.empty(levels, np.int64)
    plane, can_fold = planes[0], len(planes) == 1 and planes.itemsize == 8
    for number in range(len(queries)):
        query, word = queries[number], queries[number, 0]
        counts[:] = 0
        bound, nearer, total = levels, 0, 0  # `nearer` of the kept codes are under `bound`
        for span in range(spans.shape[1]):
            end, last = spans[number, span, 0], spans[number, span, 1]
            while end < last:
                start, folds = end, can_fold and bound <= USEFUL_BOUND
                while folds and start + RUN <= last and not may_be_under(plane, start, word, bound):
                    start += RUN
                end = min(start + (RUN if folds else BLOCK), last)
                if not (
                    _any_under(plane, word, start, end, bound)
                    if len(planes) == 1
                    else _any_long_under(planes, query, start, end, bound, block)
                ):
                    continue
                _measure(planes, query, start, end, block)
                for item in range(end - start):
                    distance = block[item]
                    if distance < bound:
                        kept[total, 0], kept[total, 1] = start + item, distance
                        counts[distance] += 1
                        total, nearer = total + 1, nearer + 1
                        while nearer >= k:
                            bound -= 1
                            nearer -= counts[bound]
        places[number, total:], distances[number, total:] = -1, FAR
        rank = 0
        for distance in range(levels):
            counts[distance], rank = rank, rank + counts[distance]
        for item in range(total):
            distance = kept[item, 1]
            rank = counts[distance]
            counts[distance] += 1
            if rank < k:
                places[number, rank], distances[number, rank] = kept[item, 0], distance


@compiled
def nearest_one(planes: np.ndarray, queries: np.ndarray, places: np.ndarray) -> None:
    """Fills `places` with the first of the codes nearest each query."""
    block = np.empty(BLOCK, np.int64)
    for number in range(len(queries)):
        query, best = queries[number], np.int64(FAR)
        for start in range(0, planes.shape[1], BLOCK):
            least = _measure(planes, query, start, min(start + BLOCK, planes.shape[1]), block)
            if least < best:
                item = 0
                while block[item] != least:
                    item += 1
                best, places[number] = least, start + item
