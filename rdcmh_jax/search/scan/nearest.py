"""The nearest codes to a query's outputs, binary or a quantizer's. Ties are in stored order."""

from pathlib import Path
from typing import Protocol

import numpy as np

from rdcmh_jax.model.hasher import Hasher
from rdcmh_jax.search.scan import clusters
from rdcmh_jax.search.scan.planes import Ranking, as_planes, as_words, best, hamming_distances, scan

WEIGH_BITS = True
"""Whether a search with `rerank=True` orders its candidates by `weighted_distances`."""
RERANKED = 256
APPROXIMATE_FROM = 100_000
# From here on, a process that searches more than once gains by loading the compiled loop.
COMPILED_WHEN_REPEATED = 50_000
_CHUNK = 1 << 16


class Scan(Protocol):
    def rank(self, outputs: np.ndarray, k: int, *, weighted: bool) -> list[Ranking]:
        """The `k` nearest to each row of `outputs`."""

    def distances(self, outputs: np.ndarray, places: np.ndarray, *, weighted: bool) -> np.ndarray:
        """From one query."""

    def hamming(self, outputs: np.ndarray, places: np.ndarray) -> np.ndarray | None: ...

    def extremes(self, outputs: np.ndarray) -> tuple[float, float]:
        """The least and the greatest distance that any code could have."""

    def subset(self, places: np.ndarray) -> "Scan":
        """An exact scan of these codes alone."""


class HammingScan:
    """Exact, or with `approximate` an inverted file, whose clusters are saved at `path`."""

    def __init__(self, codes: np.ndarray, *, approximate: bool = False, path: Path | None = None) -> None:
        self._planes, self._code_bytes = as_planes(codes), codes.shape[1]
        clustered = approximate and len(codes) >= APPROXIMATE_FROM
        self._inverted = clusters.inverted_file(self._planes, path) if clustered else None
        self._compiled = False

    def nearest(self, codes: np.ndarray, k: int) -> Ranking:
        """For packed `codes` of (queries, bytes), as (queries, k)."""
        queries, k = as_words(codes), min(k, self._planes.shape[1])
        if self._inverted is None:
            compiled, self._compiled = self._compiled, self._planes.size >= COMPILED_WHEN_REPEATED
            return scan(self._planes, queries, k, compiled=compiled)
        places, distances = self._inverted.nearest(queries, k, clusters.PROBES)
        if (short := places[:, -1] < 0).any():
            places[short], distances[short] = scan(self._planes, queries[short], k, compiled=True)
        return places, distances

    def rank(self, outputs: np.ndarray, k: int, *, weighted: bool) -> list[Ranking]:
        """`weighted` reorders the `RERANKED` (or `k`, if more) nearest by Hamming distance."""
        places, distances = self.nearest(np.packbits(outputs > 0, axis=1), max(k, RERANKED * weighted))
        if not weighted:
            return [(places[query], distances[query]) for query in range(len(outputs))]
        rankings = []
        for query, near in zip(outputs, places, strict=True):
            finer = self.distances(query, near, weighted=True)
            order = np.argsort(finer, kind="stable")[:k]
            rankings.append((near[order], finer[order]))
        return rankings

    def distances(self, outputs: np.ndarray, places: np.ndarray, *, weighted: bool) -> np.ndarray:
        return weighted_distances(outputs, self._codes(places)) if weighted else self.hamming(outputs, places)

    def hamming(self, outputs: np.ndarray, places: np.ndarray) -> np.ndarray:
        (query,) = as_words(np.packbits(outputs > 0)[None])
        return hamming_distances(self._planes.take(places, axis=1), query)

    def extremes(self, outputs: np.ndarray) -> tuple[float, float]:
        return 0, len(outputs)

    def subset(self, places: np.ndarray) -> "HammingScan":
        return HammingScan(self._codes(places))

    def _codes(self, places: np.ndarray) -> np.ndarray:
        words = np.ascontiguousarray(self._planes.take(places, axis=1).T)
        return words.view(np.uint8)[:, : self._code_bytes]


class HasherScan:
    """Scans a hasher's binary codes. A distance is minus the estimated inner product with the query.

    Without `weighted`, it is the Hamming distance from the query's own code. `plain` scans the same memory
    for queries that are codes already.
    """

    def __init__(
        self, codes: np.ndarray, hasher: Hasher, *, approximate: bool = False, path: Path | None = None
    ) -> None:
        self.plain, self._hasher = HammingScan(codes, approximate=approximate, path=path), hasher

    def rank(self, outputs: np.ndarray, k: int, *, weighted: bool) -> list[Ranking]:
        if not weighted:
            return self.plain.rank(self._hasher.weights(outputs), k, weighted=False)
        places = np.arange(self.plain._planes.shape[1])
        return [best(places, self.distances(query, places, weighted=True), k) for query in outputs]

    def distances(self, outputs: np.ndarray, places: np.ndarray, *, weighted: bool) -> np.ndarray:
        if not weighted:
            return self.hamming(outputs, places)
        signs = 2.0 * np.unpackbits(self.plain._codes(places), axis=1, count=self._hasher.bits) - 1
        return -(signs * self._hasher.weights(outputs)).sum(axis=1) - outputs @ self._hasher.mean

    def hamming(self, outputs: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.plain.hamming(self._hasher.weights(outputs), places)

    def extremes(self, outputs: np.ndarray) -> tuple[float, float]:
        middle, reach = -float(outputs @ self._hasher.mean), float(abs(self._hasher.weights(outputs)).sum())
        return middle - reach, middle + reach

    def subset(self, places: np.ndarray) -> "HasherScan":
        return HasherScan(self.plain._codes(places), self._hasher)


class TableScan:
    """For a quantizer: minus the inner product of the outputs with the sum of each item's words."""

    def __init__(self, codes: np.ndarray, codebooks: np.ndarray) -> None:
        self._codes, self._codebooks = codes, codebooks

    def rank(self, outputs: np.ndarray, k: int, *, weighted: bool) -> list[Ranking]:
        places = np.arange(len(self._codes))
        return [best(places, self._look_up(query, self._codes), k) for query in outputs]

    def distances(self, outputs: np.ndarray, places: np.ndarray, *, weighted: bool) -> np.ndarray:
        return self._look_up(outputs, self._codes[places])

    def hamming(self, outputs: np.ndarray, places: np.ndarray) -> None:
        return None

    def extremes(self, outputs: np.ndarray) -> tuple[float, float]:
        tables = -(self._codebooks @ outputs)
        return float(tables.min(axis=1).sum()), float(tables.max(axis=1).sum())

    def subset(self, places: np.ndarray) -> "TableScan":
        return TableScan(self._codes[places], self._codebooks)

    def _look_up(self, outputs: np.ndarray, codes: np.ndarray) -> np.ndarray:
        tables = -(self._codebooks @ outputs)
        distances = np.zeros(len(codes), tables.dtype)
        for start in range(0, len(codes), _CHUNK):
            part = slice(start, start + _CHUNK)
            for table, words in zip(tables, codes[part].T, strict=True):
                distances[part] += table.take(words)
        return distances


def weighted_distances(outputs: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Hamming distance with each bit weighted by how sure the query is of it, `|tanh(output)|`.

    This ranks as the inner product of `tanh(outputs)` with the stored signs does. The weights average 1,
    so the unit is still the bit.
    """
    weights = np.abs(np.tanh(outputs, dtype=np.float64)) + 1e-30
    differing = np.unpackbits(codes ^ np.packbits(outputs > 0), axis=1, count=len(outputs))
    # Not a matrix product: BLAS can round equal rows differently, which would break ties by position.
    return (differing * (weights / weights.mean())).sum(axis=1)
