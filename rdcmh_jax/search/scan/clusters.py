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
from rdcmh_jax.search.scan.planes import Ranking, as_planes, assign, scan, scan_spans

logger = logging.getLogger(__name__)

PROBES = 64
MAX_CLUSTERS = 4096
SAMPLES_A_CLUSTER = 40
ROUNDS = 8


@dataclass(frozen=True)
class InvertedFile:
    """`planes` holds the codes a cluster at a time, in `spans`. `places` are their stored places."""

    centres: np.ndarray
    spans: np.ndarray
    planes: np.ndarray
    places: np.ndarray

    def nearest(self, queries: np.ndarray, k: int, probes: int) -> Ranking:
        """Reads the `probes` nearest clusters. If those hold fewer than `k` codes, places are -1."""
        clusters, _ = scan(self.centres, queries, probes, compiled=True)
        found, distances = scan_spans(self.planes, queries, self.spans[clusters], k)
        places = np.where(found < 0, found, self.places[found])
        order = np.arange(len(queries))[:, None], np.lexsort((places, distances))
        return places[order], distances[order]


def inverted_file(planes: np.ndarray, path: Path | None = None) -> InvertedFile:
    """From the clusters saved at `path`. After a change to the codes, the centres are kept while they fit."""
    wanted, checksum = min(math.isqrt(planes.shape[1]), MAX_CLUSTERS), zlib.crc32(planes.data)
    saved = _read(path, planes) if path else None
    if saved and saved["checksum"] == checksum and saved["clusters"].shape == planes.shape[1:]:
        centres, clusters = saved["centres"], saved["clusters"]
    else:
        codes = np.ascontiguousarray(planes.T)
        fits = saved is not None and 0.8 < saved["centres"].shape[1] / wanted < 1.25
        centres = saved["centres"] if saved and fits else _centres(codes, wanted)
        clusters = assign(centres, codes)
        if path:
            _write(path, centres, clusters, checksum)
    places = np.argsort(clusters, kind="stable").astype(np.uint32)
    sizes = np.bincount(clusters, minlength=centres.shape[1])
    ends = np.cumsum(sizes)
    return InvertedFile(centres, np.stack([ends - sizes, ends], axis=1), planes.take(places, axis=1), places)


def _centres(codes: np.ndarray, count: int) -> np.ndarray:
    """k-means for bits: each bit of a centre is the majority's in its cluster."""
    rng = np.random.default_rng(0)
    sample = codes[rng.choice(len(codes), min(len(codes), SAMPLES_A_CLUSTER * count), replace=False)]
    bits = np.unpackbits(sample.view(np.uint8), axis=1).T
    centres = bits[:, :count].copy()
    for _ in range(ROUNDS):
        clusters = assign(as_planes(np.packbits(centres.T, axis=1)), sample)
        sizes = np.bincount(clusters, minlength=count)
        margins = 2 * np.array([np.bincount(clusters, bit, count) for bit in bits]) - sizes
        centres = np.where(margins == 0, centres, margins > 0)
        # Equal codes give equal centres, of which only the first gets any members.
        centres[:, sizes == 0] = bits[:, rng.integers(len(sample), size=(sizes == 0).sum())]
    return as_planes(np.packbits(centres.T, axis=1))


def _read(path: Path, planes: np.ndarray) -> dict[str, np.ndarray] | None:
    """None for a file that is missing or damaged, since the codes can give it again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            saved = {name: arrays[name] for name in ("centres", "clusters", "checksum")}
        centres, clusters = saved["centres"], saved["clusters"]
        suits = (centres.dtype, centres.shape[:-1], clusters.dtype) == (planes.dtype, (len(planes),), "u2")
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
