"""Approximate search: an inverted file, whose clusters are saved beside the codes."""

import logging
import math
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import atomic_write
from rdcmh_jax.search.scan.planes import Planes, Ranking, as_words
from rdcmh_jax.search.scan.queries import Queries
from rdcmh_jax.search.scan.scanning import assign, scan, scan_spans

logger = logging.getLogger(__name__)

PROBES = 64
MAX_CLUSTERS = 4096
SAMPLES_A_CLUSTER = 40
ROUNDS = 8


@dataclass(frozen=True)
class InvertedFile:
    """Codes sorted by cluster. `spans` bound each cluster in `planes`, and `places` undo the sorting."""

    centres: Planes
    spans: np.ndarray
    planes: Planes
    places: np.ndarray

    def nearest(self, queries: Queries, k: int, probes: int) -> Ranking:
        """Scans each query's `probes` nearest clusters. If those hold fewer than `k` codes, places are -1.

        Ties go to the nearer cluster, so a shorter ranking is always the start of a longer one.
        """
        clusters, _ = scan(self.centres, queries, probes, compiled=True)
        found, distances = scan_spans(self.planes, queries, self.spans[clusters], k)
        return np.where(found < 0, found, self.places[found]), distances


def inverted_file(codes: np.ndarray, path: Path | None = None) -> InvertedFile:
    """Clusters packed codes, or reads their clusters from `path`, where new ones are saved.

    After a change to the codes, the saved centres are kept as long as their number still suits.
    """
    words = as_words(codes)
    wanted, checksum = min(math.isqrt(len(codes)), MAX_CLUSTERS), zlib.crc32(words.data)
    saved = _read(path, words) if path else None
    if saved and saved["checksum"] == checksum and saved["clusters"].shape == (len(codes),):
        centres, clusters = saved["centres"], saved["clusters"]
    else:
        fits = saved is not None and 0.8 < saved["centres"].shape[1] / wanted < 1.25
        centres = saved["centres"] if saved and fits else _centres(words, wanted)
        clusters = assign(_laid_out(centres), words)
        if path:
            _write(path, centres, clusters, checksum)
    places = np.argsort(clusters, kind="stable").astype(np.uint32)
    sizes = np.bincount(clusters, minlength=centres.shape[1])
    ends = np.cumsum(sizes)
    spans = np.stack([ends - sizes, ends], axis=1)
    return InvertedFile(_laid_out(centres), spans, Planes.of(codes.take(places, axis=0)), places)


def _laid_out(centres: np.ndarray) -> Planes:
    """Takes centres as they are saved, (words, centres)."""
    return Planes.of(np.ascontiguousarray(centres.T).view(np.uint8))


def _centres(codes: np.ndarray, count: int) -> np.ndarray:
    """Runs k-means on bits: each bit of a centre is the majority's in its cluster."""
    rng = np.random.default_rng(0)
    sample = codes[rng.choice(len(codes), min(len(codes), SAMPLES_A_CLUSTER * count), replace=False)]
    bits = np.unpackbits(sample.view(np.uint8), axis=1).T
    centres = bits[:, :count].copy()
    for _ in range(ROUNDS):
        clusters = assign(Planes.of(np.packbits(centres.T, axis=1)), sample)
        sizes = np.bincount(clusters, minlength=count)
        margins = 2 * np.array([np.bincount(clusters, bit, count) for bit in bits]) - sizes
        centres = np.where(margins == 0, centres, margins > 0)
        # Equal codes give equal centres, of which only the first gets any members.
        centres[:, sizes == 0] = bits[:, rng.integers(len(sample), size=(sizes == 0).sum())]
    return as_words(np.packbits(centres.T, axis=1)).T


def _read(path: Path, words: np.ndarray) -> dict[str, np.ndarray] | None:
    """Reads saved clusters. A missing or damaged file gives None, since the codes can give them again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            saved = {name: arrays[name] for name in ("centres", "clusters", "checksum")}
        centres, clusters = saved["centres"], saved["clusters"]
        suits = (centres.dtype, centres.shape[:-1], clusters.dtype) == (words.dtype, words.shape[1:], "u2")
        return saved if suits and clusters.max() < centres.shape[1] else None
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        return None


def _write(path: Path, centres: np.ndarray, clusters: np.ndarray, checksum: int) -> None:
    if not path.parent.is_dir():  # The index was rebuilt meanwhile.
        return
    try:
        with atomic_write(path) as file:
            np.savez(file, centres=centres, clusters=clusters, checksum=checksum)
    except RdcmhError:
        logger.info("The clusters cannot be saved in %s, so each start finds them again.", path.parent)
