"""The nearest codes to a query. Every scan returns places and distances, best first, ties in stored order."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise

import faiss
import numpy as np

RERANKED = 256
APPROXIMATE_FROM = 100_000
PROBES = 32
CODES_A_THREAD = 400_000
THREADS = min(faiss.omp_get_max_threads(), 8)
_CHUNK = 1 << 16

Ranking = tuple[np.ndarray, np.ndarray]


class HammingScan:
    """Exact, or with `approximate` an inverted file that reads only the lists nearest the query."""

    def __init__(self, codes: np.ndarray, *, approximate: bool = False) -> None:
        self.codes = codes
        self._lists = _inverted_file(codes) if approximate and len(codes) >= APPROXIMATE_FROM else None
        # FAISS gives each query one thread, so a long scan is divided here.
        parts = max(1, min(len(codes) // CODES_A_THREAD, THREADS))
        self._parts = list(pairwise(len(codes) * part // parts for part in range(parts + 1)))
        self._threads = ThreadPoolExecutor(THREADS)

    def nearest(self, code: np.ndarray, k: int) -> Ranking:
        k = min(k, len(self.codes))
        query = np.ascontiguousarray(code[None])
        if self._lists is not None:
            with _one_thread():
                (distances,), (places,) = self._lists.search(query, k)
            if places[-1] >= 0:  # Otherwise the lists that were read hold fewer than k codes.
                return _best(places, distances, k)
        others = {part: self._threads.submit(self._scan, query, k, *part) for part in self._parts[1:]}
        found = [self._scan(query, k, *self._parts[0])]
        # On a busy machine, a part that no thread has begun is sooner done here.
        found += [
            self._scan(query, k, *part) if job.cancel() else job.result() for part, job in others.items()
        ]
        places, distances = map(np.concatenate, zip(*found, strict=True))
        return _best(places, distances, k)

    def _scan(self, query: np.ndarray, k: int, start: int, end: int) -> Ranking:
        """IndexBinaryFlat's own scan, without its second copy of the codes."""
        with _one_thread():
            (distances,), (places,) = faiss.knn_hamming(query, self.codes[start:end], min(k, end - start))
        return start + places, distances

    def reranked(self, outputs: np.ndarray, k: int) -> Ranking:
        """By `weighted_distances`, among the `RERANKED` (or `k`, if more) nearest by Hamming distance."""
        places, _ = self.nearest(np.packbits(outputs > 0), max(k, RERANKED))
        distances = weighted_distances(outputs, self.codes[places])
        order = np.argsort(distances, kind="stable")[:k]
        return places[order], distances[order]


def weighted_distances(outputs: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Hamming distance with each bit weighted by how sure the query is of it, `|tanh(output)|`.

    This ranks as the inner product of `tanh(outputs)` with the stored signs does. The weights average 1,
    so the unit is still the bit.
    """
    weights = np.abs(np.tanh(outputs, dtype=np.float64)) + 1e-30
    differing = np.unpackbits(codes ^ np.packbits(outputs > 0), axis=1, count=len(outputs))
    # Not a matrix product: BLAS can round equal rows differently, which would break ties by position.
    return (differing * (weights / weights.mean())).sum(axis=1)


def nearest_by_tables(codes: np.ndarray, codebooks: np.ndarray, outputs: np.ndarray, k: int) -> Ranking:
    """For a quantizer: minus the inner product of `outputs` with the sum of each item's words."""
    tables = -(codebooks @ outputs)
    distances = np.zeros(len(codes), tables.dtype)
    for start in range(0, len(codes), _CHUNK):
        part = slice(start, start + _CHUNK)
        for table, words in zip(tables, codes[part].T, strict=True):
            distances[part] += table.take(words)
    last = min(k, len(codes)) - 1
    near = np.flatnonzero(distances <= np.partition(distances, last)[last])
    return _best(near, distances[near], k)


def _best(places: np.ndarray, distances: np.ndarray, k: int) -> Ranking:
    order = np.lexsort((places, distances))[:k]
    return places[order], distances[order]


def _inverted_file(codes: np.ndarray) -> faiss.IndexBinaryIVF:
    bits, lists = 8 * codes.shape[1], min(math.isqrt(len(codes)), 1024)
    index = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(bits), bits, lists)
    index.train(np.ascontiguousarray(codes[:: len(codes) // (40 * lists)]))
    index.add(codes)
    index.nprobe = PROBES
    return index


@contextmanager
def _one_thread() -> Iterator[None]:
    """FAISS divides queries among threads, so for one query the others would only spin."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)
