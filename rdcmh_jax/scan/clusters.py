"""Approximate search: an inverted file, whose clusters are saved beside the codes."""

import logging
import math
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.scan.centres import Chooser, Clustering
from rdcmh_jax.scan.planes import Planes, Ranking
from rdcmh_jax.scan.scanning import scan_spans
from rdcmh_jax.support.files import atomic_write

logger = logging.getLogger(__name__)

PROBES = 64
MAX_CLUSTERS = 4096
SAMPLES_A_CLUSTER = 40


@dataclass(frozen=True)
class InvertedFile:
    """Codes sorted by cluster. `spans` bound each cluster in `planes`, and `places` undo the sorting."""

    choose: Chooser
    spans: np.ndarray
    planes: Planes
    places: np.ndarray

    def nearest(self, queries: np.ndarray, k: int, probes: int) -> Ranking:
        """Scans each query's `probes` nearest clusters. If those hold fewer than `k` codes, places are -1.

        Ties go to the nearer cluster, so a shorter ranking is always the start of a longer one.
        """
        spans = self.spans.take(self.choose(queries, probes), axis=0)
        found, distances = scan_spans(self.planes, queries, spans, k)
        return np.where(found < 0, found, self.places.take(found)), distances


def inverted_file(codes: np.ndarray, clustering: Clustering, path: Path | None = None) -> InvertedFile:
    """Clusters packed codes, or reads their clusters from `path`, where new ones are saved.

    After a change to the codes, the saved centres are kept as long as their number still suits.
    """
    wanted = min(math.isqrt(len(codes)), MAX_CLUSTERS)
    checksum = zlib.crc32(np.ascontiguousarray(codes).data)
    saved = _read(path, codes, clustering) if path else None
    if saved and saved["checksum"] == checksum and saved["clusters"].shape == (len(codes),):
        centres, clusters = saved["centres"], saved["clusters"]
    else:
        if saved and 0.8 < saved["centres"].shape[1] / wanted < 1.25:
            centres = saved["centres"]
        else:
            rng = np.random.default_rng(0)
            sample = rng.choice(len(codes), min(len(codes), SAMPLES_A_CLUSTER * wanted), replace=False)
            centres = clustering.fit(codes[sample], wanted, rng)
        clusters = clustering.assign(centres, codes)
        if path:
            _write(path, centres, clusters, checksum)
    places = np.argsort(clusters, kind="stable").astype(np.uint32)
    sizes = np.bincount(clusters, minlength=centres.shape[1])
    ends = np.cumsum(sizes)
    spans = np.stack([ends - sizes, ends], axis=1)
    return InvertedFile(clustering.chooser(centres), spans, Planes.of(codes.take(places, axis=0)), places)


def _read(path: Path, codes: np.ndarray, clustering: Clustering) -> dict[str, np.ndarray] | None:
    """Reads saved clusters. A missing or damaged file gives None, since the codes can give them again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            saved = {name: arrays[name] for name in ("centres", "clusters", "checksum")}
        centres, clusters = saved["centres"], saved["clusters"]
        suits = clustering.suit(centres, codes) and clusters.dtype == np.uint16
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
