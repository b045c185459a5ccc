"""Binary codes laid out for scanning, and the scan itself, in NumPy or in a compiled loop."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from rdcmh_jax.cores import usable_cores

Ranking = tuple[np.ndarray, np.ndarray]
"""Places and their distances, best first."""

# Loading Numba takes as long as NumPy takes over this many words.
COMPILED_FROM = 100_000_000
WORDS_A_THREAD = 1_000_000
_CHUNK = 1 << 16


THREADS = usable_cores()


def as_words(codes: np.ndarray) -> np.ndarray:
    """uint8 (items, bytes) as (items, words), padded with zeros, which add nothing to a distance."""
    size = 4 if codes.shape[1] <= 4 else 8
    if codes.shape[1] % size:
        padded = np.zeros((len(codes), codes.shape[1] + -codes.shape[1] % size), np.uint8)
        padded[:, : codes.shape[1]] = codes
        codes = padded
    return np.ascontiguousarray(codes).view(np.uint32 if size == 4 else np.uint64)


def as_planes(codes: np.ndarray) -> np.ndarray:
    """uint8 (items, bytes) as (words, items)."""
    return np.ascontiguousarray(as_words(codes).T)


def hamming_distances(planes: np.ndarray, query: np.ndarray) -> np.ndarray:
    return np.bitwise_count(planes ^ query[:, None]).sum(axis=0, dtype=np.int32)


def best(places: np.ndarray, distances: np.ndarray, k: int) -> Ranking:
    """The `k` least distances, with ties by place."""
    if len(places) > 4 * k:
        near = np.flatnonzero(distances <= np.partition(distances, k - 1)[k - 1])
        places, distances = places[near], distances[near]
    order = np.lexsort((places, distances))[:k]
    return places[order], distances[order]


def scan(planes: np.ndarray, queries: np.ndarray, k: int, *, compiled: bool = False) -> Ranking:
    """Each query's `k` nearest codes, as (queries, k). Without `compiled`, whichever way is quicker once."""
    count, k = planes.shape[1], min(k, planes.shape[1])
    work = len(queries) * planes.size
    if not (compiled or work >= COMPILED_FROM or "rdcmh_jax.search.scan.scan_loops" in sys.modules):
        return _stacked([_scan_in_numpy(planes, query, k) for query in queries])
    parts = min(work // WORDS_A_THREAD, THREADS)
    if parts <= max(len(queries), 1):
        return scan_spans(planes, queries, np.array([[(0, count)]] * len(queries)), k)
    # Too few queries to go round, so each thread takes a part of the codes.
    cuts = list(pairwise(count * part // parts for part in range(parts + 1)))
    spans = np.array(cuts * len(queries))[:, None]
    found = scan_spans(planes, np.repeat(queries, parts, axis=0), spans, min(k, -(-count // parts)))
    places, distances = (each.reshape(len(queries), -1) for each in found)
    return _stacked([best(*each, k) for each in zip(places, distances, strict=True)])


def scan_spans(planes: np.ndarray, queries: np.ndarray, spans: np.ndarray, k: int) -> Ranking:
    """Among each query's `spans` of codes, (queries, spans, 2). Too few codes leave places of -1."""
    from rdcmh_jax.search.scan import scan_loops

    places, distances = np.empty((len(queries), k), np.int64), np.empty((len(queries), k), np.int64)
    if len(queries) == 1:
        scan_loops.nearest(planes, queries, spans, places, distances)
    else:
        work = len(planes) * int(np.diff(spans).sum())
        _divided(scan_loops.nearest, planes, (queries, spans, places, distances), work)
    return places, distances


def assign(centres: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The place of each code's nearest centre. `centres` are planes, and `codes` are (items, words)."""
    from rdcmh_jax.search.scan import scan_loops

    places = np.zeros(len(codes), np.uint16)
    _divided(scan_loops.nearest_one, centres, (codes, places), len(codes) * centres.size)
    return places


def _scan_in_numpy(planes: np.ndarray, query: np.ndarray, k: int) -> Ranking:
    places, distances = np.zeros(0, np.int64), np.zeros(0, np.int64)
    for start in range(0, planes.shape[1], _CHUNK):
        chunk = hamming_distances(planes[:, start : start + _CHUNK], query)
        near = np.flatnonzero(chunk < distances[-1]) if len(places) == k else np.arange(len(chunk))
        places, distances = best(np.append(places, start + near), np.append(distances, chunk[near]), k)
    return places, distances


def _stacked(rankings: list[Ranking]) -> Ranking:
    places, distances = map(np.array, zip(*rankings, strict=True))
    return places, distances


def _divided(
    loop: Callable[..., None], shared: np.ndarray, arrays: tuple[np.ndarray, ...], work: int
) -> None:
    """Runs `loop(shared, *arrays)` with the arrays' rows divided among threads, if `work` repays them."""
    count = len(arrays[0])
    parts = max(1, min(work // WORDS_A_THREAD, THREADS, count))
    cuts = pairwise(count * part // parts for part in range(parts + 1))
    own, *others = [[shared, *(array[start:end] for array in arrays)] for start, end in cuts]
    jobs = [_threads(os.getpid()).submit(loop, *arguments) for arguments in others]
    loop(*own)
    for job, arguments in zip(jobs, others, strict=True):
        if job.cancel():  # On a busy machine, a part that no thread has begun is sooner done here.
            loop(*arguments)
        else:
            job.result()


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool a process, since a fork leaves its parent's threads behind."""
    return ThreadPoolExecutor(THREADS)
