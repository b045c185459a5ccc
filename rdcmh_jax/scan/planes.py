"""Binary codes, laid out in memory for scanning, and the rankings that a scan returns."""

from dataclasses import dataclass

import numpy as np

Ranking = tuple[np.ndarray, np.ndarray]
"""Places and their distances, best first."""

BLOCK = 64
GROUP = 4
"""A scan reads this many bytes of a code at a time, so codes are padded to a multiple of it."""
FAR = 1 << 30
"""A distance that no code has."""
_CACHE_LINE = 64


@dataclass(frozen=True)
class Planes:
    """`count` codes as uint8 `blocks` of (blocks, bytes, `BLOCK`). Zeros fill the last block.

    A plane is the same byte of each code in a block, so a vector instruction works on many codes at once.
    Blocks keep a scan to one stream of reads, which memory serves much faster than a stream for each byte.
    """

    blocks: np.ndarray
    count: int

    @classmethod
    def of(cls, codes: np.ndarray) -> "Planes":
        """Lays out packed codes, uint8 (items, bytes)."""
        (whole, rest), used = divmod(len(codes), BLOCK), codes.shape[1]
        width = used + -used % GROUP
        size = (whole + bool(rest)) * width * BLOCK
        memory = np.zeros(size + _CACHE_LINE, np.uint8)
        blocks = memory[-memory.ctypes.data % _CACHE_LINE :][:size].reshape(-1, width, BLOCK)
        blocks[:whole, :used] = codes[: whole * BLOCK].reshape(whole, BLOCK, used).swapaxes(1, 2)
        blocks[whole:, :used, :rest] = codes[whole * BLOCK :].T
        return cls(blocks, len(codes))

    def codes(self, places: np.ndarray) -> np.ndarray:
        """Returns the codes at `places` with their padding, as (places, bytes)."""
        block, lane = np.divmod(np.asarray(places, np.intp), BLOCK)
        return self.blocks[block, :, lane]


def best(places: np.ndarray, distances: np.ndarray, k: int) -> Ranking:
    """Returns the `k` least distances and their places. Ties go to the earlier place."""
    if len(places) > 4 * k:
        near = np.flatnonzero(distances <= np.partition(distances, k - 1)[k - 1])
        places, distances = places[near], distances[near]
    order = np.lexsort((places, distances))[:k]
    return places[order], distances[order]


def stacked(rankings: list[Ranking]) -> Ranking:
    """Turns the rankings of single queries into that of a batch."""
    places, distances = map(np.array, zip(*rankings, strict=True))
    return places, distances


def joined(rankings: list[Ranking]) -> Ranking:
    """Turns the rankings of several batches into that of one."""
    places, distances = map(np.concatenate, zip(*rankings, strict=True))
    return places, distances
