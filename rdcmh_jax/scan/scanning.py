"""Scans binary codes, in NumPy or in a compiled loop that is divided among threads."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise

import numpy as np

from rdcmh_jax.scan.planes import BLOCK, Planes, Ranking, best, stacked
from rdcmh_jax.scan.queries import distances_from
from rdcmh_jax.support.cores import usable_cores

COMPILED_FROM = 200_000_000
"""Loading Numba takes as long as NumPy takes over this many bytes of codes, or numbers of embeddings."""
BYTES_A_THREAD = 8_000_000
THREADS = usable_cores()
_CHUNK_BYTES = 1 << 18
_done_in_numpy = 0


def is_worth_compiling(work: int) -> bool:
    """Says whether to use the compiled loops. They are loaded once NumPy has cost as much time as that."""
    global _done_in_numpy
    _done_in_numpy += work
    return _done_in_numpy >= COMPILED_FROM or "rdcmh_jax.scan.scan_loops" in sys.modules


def scan(planes: Planes, queries: np.ndarray, k: int, *, compiled: bool = False) -> Ranking:
    """Finds each query's `k` nearest codes, as (queries, k). `compiled` insists on the compiled loop."""
    count, k = planes.count, min(k, planes.count)
    if not (k and len(queries)):
        return np.zeros((len(queries), k), np.int64), np.zeros((len(queries), k), np.int64)
    work = len(queries) * planes.blocks.size
    if not (compiled or is_worth_compiling(work)):
        return stacked([_scan_in_numpy(planes, query, k) for query in queries])
    parts = min(work // BYTES_A_THREAD, THREADS)
    if parts <= len(queries):
        whole = np.empty((len(queries), 1, 2), np.int64)
        whole[:] = 0, count
        return scan_spans(planes, queries, whole, k, together=True)
    # Too few queries to go round, so each thread takes a part of the codes.
    spans = np.array(list(pairwise(count * part // parts for part in range(parts + 1))) * len(queries))
    found = scan_spans(planes, queries.repeat(parts, axis=0), spans[:, None], k)
    places, distances = (each.reshape(len(queries), -1) for each in found)
    order = np.arange(len(queries))[:, None], distances.argsort(axis=1, kind="stable")[:, :k]
    return places[order], distances[order]


def scan_spans(
    planes: Planes, queries: np.ndarray, spans: np.ndarray, k: int, *, together: bool = False
) -> Ranking:
    """Scans each query's own `spans` of codes, (queries, spans, 2), in that order.

    Ties go to the code that is read first. Too few codes leave places of -1. Queries that all have the same
    spans can go `together`, which is quicker.
    """
    from rdcmh_jax.scan.scan_loops import nearest

    places, distances = np.empty((len(queries), k), np.int64), np.empty((len(queries), k), np.int64)
    work = planes.blocks.shape[1] * int((spans[..., 1] - spans[..., 0]).sum()) if len(queries) > 1 else 0
    arrays = queries, np.ascontiguousarray(spans), places, distances
    divided(partial(nearest, planes.blocks, together), arrays, work)
    return places, distances


def divided(loop: Callable[..., None], arrays: tuple[np.ndarray, ...], work: int) -> None:
    """Runs `loop(*arrays)` with the arrays' rows divided among threads, if `work` bytes repay them."""
    count = len(arrays[0])
    parts = min(work // BYTES_A_THREAD, THREADS, count)
    if parts <= 1:
        return loop(*arrays)
    cuts = pairwise(count * part // parts for part in range(parts + 1))
    own, *others = [[array[start:end] for array in arrays] for start, end in cuts]
    jobs = [_threads(os.getpid()).submit(loop, *arguments) for arguments in others]
    loop(*own)
    for job, arguments in zip(jobs, others, strict=True):
        if job.cancel():  # On a busy machine, a part that no thread has begun is sooner done here.
            loop(*arguments)
        else:
            job.result()


def _scan_in_numpy(planes: Planes, query: np.ndarray, k: int) -> Ranking:
    places, distances = np.zeros(0, np.int64), np.zeros(0, np.int64)
    size = _CHUNK_BYTES // planes.blocks[0].size + 1
    for first in range(0, len(planes.blocks), size):
        chunk = distances_from(query, planes.blocks[first : first + size])[: planes.count - first * BLOCK]
        near = np.flatnonzero(chunk < distances[-1]) if len(places) == k else np.arange(len(chunk))
        places, distances = best(
            np.append(places, first * BLOCK + near), np.append(distances, chunk[near]), k
        )
    return places, distances


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Returns this process's own pool, since a fork leaves its parent's threads behind."""
    return ThreadPoolExecutor(THREADS)
