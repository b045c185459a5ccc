"""The compiled loops of search. `blocks` are those of `Planes`, and `queries` are as `queries.py` says."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rdcmh_jax.scan.llvm import prefetch, widen
from rdcmh_jax.scan.lookups import TOGETHER, distance_of, marks_of_one, marks_of_several
from rdcmh_jax.scan.planes import BLOCK, FAR, GROUP
from rdcmh_jax.scan.selection import select, sort_least
from rdcmh_jax.support.jit import compiled, popcount

TILE_BYTES = 1 << 17
"""Every query of a batch reads so many bytes of codes, while they are in the cache, before any reads on."""
BYTES_AHEAD = 1 << 14
BATCH = 64
POSITION_BITS = 32
SAMPLE_STRIDE = 16
NO_LIMIT = 2**15 - 1
ROWS_AHEAD = 4


class ShortLists(NamedTuple):
    """What a scan keeps for each query of a batch.

    A key is a code's distance, and then its position in the order of reading, which settles ties.
    """

    exact: np.ndarray  # the tables that `lookups.py` describes
    rounded: np.ndarray
    units: np.ndarray  # the distance that 1 in a rounded table stands for
    limits: np.ndarray  # the greatest rounded distance that can be under the ceiling
    ceilings: np.ndarray  # only a lesser key is kept
    sizes: np.ndarray  # how many are kept
    keys: np.ndarray


@compiled
def _fill_tables(query: np.ndarray, exact: np.ndarray, rounded: np.ndarray) -> int:
    """Fills one query's tables, (bytes, 2, 16), and returns the distance that a rounded unit stands for."""
    heaviest = 0
    for start in range(0, len(query), 8 * GROUP):
        total = 0
        for bit in range(start, start + 8 * GROUP):
            total += abs(query[bit])
        heaviest = max(heaviest, total)
    # Near codes get fewer than half of a group's bits wrong, so 255 units need cover only that half.
    unit = heaviest // 510 + 1
    scale = (1 << 32) // unit
    for byte in range(len(exact)):
        for half in range(2):
            last = 8 * byte + 7 - 4 * half  # the place of the half's lowest bit
            a, b, c, d = query[last], query[last - 1], query[last - 2], query[last - 3]
            empty = max(a, 0) + max(b, 0) + max(c, 0) + max(d, 0)
            for value in range(16):
                cost = (
                    empty - (value & 1) * a - (value >> 1 & 1) * b - (value >> 2 & 1) * c - (value >> 3) * d
                )
                exact[byte, half, value], rounded[byte, half, value] = cost, min(cost * scale >> 32, 255)
    return unit


@compiled
def _within(block: int, start: int, end: int) -> np.uint64:
    """Returns a word with a bit set for each code of the block from place `start` up to `end`."""
    every, first = ~np.uint64(0), block * BLOCK
    return every << np.uint64(max(start - first, 0)) & every >> np.uint64(max(first + BLOCK - end, 0))


@compiled
def _room(k: int) -> int:
    """Returns how many keys a list takes before it is cut back to its `k` least."""
    return k + k // 2 + 2


@compiled
def _set_ceiling(lists: ShortLists, query: int, key: int) -> None:
    lists.ceilings[query] = key
    # A later code at the ceiling's own distance would lose the tie.
    lists.limits[query] = min(((key >> POSITION_BITS) - 1) // lists.units[query], NO_LIMIT)


@compiled
def _empty(lists: ShortLists, query: int, distance: int) -> None:
    """Starts a query's list again, for the codes that are nearer than `distance`."""
    lists.sizes[query] = 0
    _set_ceiling(lists, query, distance << POSITION_BITS)


@compiled
def _scan(
    blocks: np.ndarray, spans: np.ndarray, stride: int, lists: ShortLists, lowest: int, highest: int, k: int
) -> None:
    """Reads one block in every `stride` of the spans, for the queries from `lowest` up to `highest`.

    Their lists then hold their `k` nearest codes under the ceiling, and some others.
    """
    exact, rounded, _, limits, ceilings, sizes, keys = lists
    one, room, read, block_bytes = np.uint64(1), _room(k), 0, blocks.shape[1] * BLOCK
    tile, shared = stride * (TILE_BYTES // block_bytes + 1), highest - (highest - lowest) % TOGETHER

    def keep(block: int, marks: np.uint64, query: int, offset: int) -> None:
        own, size = np.uint64(query), sizes[np.uint64(query)]
        while marks:
            lane, marks = np.int64(popcount(~marks & marks - one)), marks & marks - one
            distance = distance_of(blocks, block, lane, exact, query)
            keys[own, np.uint64(size)] = key = distance << POSITION_BITS | offset + block * BLOCK + lane
            size += key < ceilings[own]
            if size == room:
                _set_ceiling(lists, query, select(keys, query, size, k))
                size = k
        sizes[own] = size

    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        stop, offset = (end + BLOCK - 1) // BLOCK, read - start
        read += end - start
        ahead = stride * (BYTES_AHEAD // block_bytes + 1)
        if span + 1 < len(spans) and stop - start // BLOCK <= ahead:  # a small cluster
            ahead = spans[span + 1, 0] // BLOCK - start // BLOCK
        for first_block in range(start // BLOCK, stop, tile):
            some_blocks = range(first_block, min(first_block + tile, stop), stride)
            for first in range(lowest, shared, TOGETHER):
                for block in some_blocks:
                    found = marks_of_several(blocks, block, rounded, limits, first, ahead)
                    if found[0] | found[1] | found[2] | found[3]:
                        for query in range(first, first + TOGETHER):
                            keep(block, found[query - first] & _within(block, start, end), query, offset)
            for query in range(shared, highest):
                for block in some_blocks:
                    (marks,) = marks_of_one(blocks, block, rounded, limits, query, ahead)
                    if marks:
                        keep(block, marks & _within(block, start, end), query, offset)


@compiled
def _scan_batch(
    blocks: np.ndarray, queries: np.ndarray, spans: np.ndarray, lists: ShortLists, k: int
) -> None:
    """Scans the same spans for every query.

    Most codes that enter a long list are pushed out again. So a sample of the codes first sets a ceiling
    that nearly always leaves enough of them under it. A query that is left short is scanned again without.
    """
    count, zero, every, far = len(queries), np.int64(0), np.int64(1), np.int64(FAR)
    for query in range(count):
        lists.units[query] = _fill_tables(queries[query], lists.exact[query], lists.rounded[query])
        _empty(lists, query, far)
    is_sampled = k > SAMPLE_STRIDE and len(spans) == 1 and spans[0, 1] - spans[0, 0] > SAMPLE_STRIDE * k
    if is_sampled:
        expected = k / SAMPLE_STRIDE
        rank = int(expected + 3 * expected**0.5 + 2)
        _scan(blocks, spans, np.int64(SAMPLE_STRIDE), lists, zero, count, rank)
        for query in range(count):
            size, distance = lists.sizes[query], far
            if size >= rank:
                distance = (select(lists.keys, query, size, rank) >> POSITION_BITS) + 1
            _empty(lists, query, distance)
    _scan(blocks, spans, every, lists, zero, count, k)
    for query in range(count):
        if is_sampled and lists.sizes[query] < k:
            _empty(lists, query, far)
            _scan(blocks, spans, every, lists, query, query + 1, k)


@compiled
def _unload(lists: ShortLists, spans: np.ndarray, places: np.ndarray, distances: np.ndarray) -> None:
    """Fills in each query's `places` and `distances` from its list, nearest first."""
    read = np.zeros(len(spans) + 1, np.int64)
    for span in range(len(spans)):
        read[span + 1] = read[span] + spans[span, 1] - spans[span, 0]
    for query in range(len(places)):
        found = min(lists.sizes[query], places.shape[1])
        sort_least(lists.keys, query, lists.sizes[query], found)
        for rank in range(found):
            key, span, width = lists.keys[query, rank], 0, len(spans)
            position = key & (1 << POSITION_BITS) - 1
            while width > 1:  # a binary search for the span
                span += width // 2 * (read[span + width // 2] <= position)
                width -= width // 2
            places[query, rank], distances[query, rank] = (
                spans[span, 0] + position - read[span],
                key >> POSITION_BITS,
            )
        for rank in range(found, places.shape[1]):
            places[query, rank], distances[query, rank] = -1, FAR


@compiled
def nearest(
    blocks: np.ndarray,
    together: bool,
    queries: np.ndarray,
    spans: np.ndarray,
    places: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Fills `places` and `distances`, (queries, k), from each query's `spans` of codes, (queries, spans, 2).

    Ties go to the code that is read first. Too few codes leave places of -1, at the distance `FAR`. Queries
    that go `together` all have the same spans.

    Tables that are rounded down give a lower bound for a block of codes at once. The few codes that it does
    not rule out are measured in full, so the result is exact.
    """
    size, k = max(1, min(BATCH * together, len(queries))), places.shape[1]
    tables, numbers = (size, blocks.shape[1], 2, 16), np.empty((3, size), np.int64)
    lists = ShortLists(
        np.empty(tables, np.int32),
        np.empty(tables, np.uint8),
        numbers[0],
        np.empty(size, np.int16),
        numbers[1],
        numbers[2],
        np.empty((size, _room(k)), np.int64),
    )
    for first in range(0, len(queries), size):
        some = slice(first, first + size)
        _scan_batch(blocks, queries[some], spans[first], lists, k)
        _unload(lists, spans[first], places[some], distances[some])


@partial(compiled, sums_in_any_order=True)
def products(halves: np.ndarray, queries: np.ndarray, rows: np.ndarray, scores: np.ndarray) -> None:
    """Fills `scores` with each float64 query's products with its `rows` of float16 embeddings, as uint16."""
    count, width = rows.shape[1], halves.shape[1]
    for query in range(len(queries)):
        for place in range(count):
            for column in range(0, width, 32):
                prefetch(halves, rows[query, min(place + ROWS_AHEAD, count - 1)], column)
            row, total = np.uint64(max(rows[query, place], 0)), 0.0
            for column in range(width):
                total += widen(halves[row, column]) * queries[query, column]
            scores[query, place] = total if rows[query, place] >= 0 else -np.inf
