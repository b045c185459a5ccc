"""Pictures through a network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rdcmh_jax.core.devices import RowMapper
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.encoders.description import Backbone
from rdcmh_jax.encoders.network import PICTURE_BATCH
from rdcmh_jax.model.extractors.chunks import (
    NO_CACHING,
    Caching,
    distinct,
    distinct_pictures,
    extract_in_chunks,
    repeated,
)
from rdcmh_jax.model.extractors.feature_cache import network_identity
from rdcmh_jax.model.extractors.plain import PICTURE_CHUNK, Extraction, Pixels, Reader


@dataclass(frozen=True)
class ImageFeatures(Extraction):
    """Runs an image network. `weights` is called only when the network is needed.

    A `checksum` that stands for the weights spares reading them to name the cache. Up to `few` pictures are
    run in a small batch, and not cached.
    """

    backbone: Backbone
    pixels: Pixels
    weights: Callable[[], dict[str, Any]]
    cached: bool
    checksum: str = ""
    few: int = PICTURE_BATCH

    def reader(self, modality: Images) -> Reader:
        return self.pixels.reader(modality)

    def features(self, modality: Images, *, quiet: bool) -> np.ndarray:
        first, inverse = distinct_pictures(modality)
        caching = Caching(None, modality.digests, modality.lost)
        few = len(modality) <= self.few
        return repeated(self._extract(first, self.reader(modality), caching, few, quiet), inverse)

    def features_of_pixels(self, pixels: np.ndarray, digests: Sequence[bytes]) -> np.ndarray:
        first, inverse = distinct(digests)
        caching = Caching(None, lambda rows: [digests[row] for row in rows])
        few = len(pixels) <= self.few
        return repeated(self._extract(first, pixels.__getitem__, caching, few, quiet=True), inverse)

    def _extract(
        self, rows: np.ndarray, read: Reader, caching: Caching, few: bool, quiet: bool
    ) -> np.ndarray:
        if few:
            return self.network(read(rows))
        return extract_in_chunks(
            rows,
            read,
            lambda pixels: self.bulk_network(pixels),  # not built while the cache has everything
            chunk=PICTURE_CHUNK,
            title=self.backbone.name,
            quiet=quiet,
            caching=caching._replace(identity=self.identity) if self.cached else NO_CACHING,
        )

    def front(self, blocks: int) -> RowMapper:
        network, batch = self.backbone.build().for_many(self.pixels.size)
        function = partial(network.apply, blocks=blocks, method="front")
        return RowMapper(function, self.weights(), batch, one_size=True)

    @cached_property
    def network(self) -> RowMapper:
        return RowMapper(self.backbone.build().apply, self.weights(), PICTURE_BATCH)

    @cached_property
    def bulk_network(self) -> RowMapper:
        """The network for many pictures. It has one batch size, so features never depend on the cache."""
        network, batch = self.backbone.build().for_many(self.pixels.size)
        (first, weights), *others = network.stages(self.weights())
        return RowMapper(first, weights, batch, one_size=True, then=others)

    @cached_property
    def identity(self) -> str:
        weights = {} if self.checksum else self.weights()
        identity = network_identity(self.backbone.name, self.pixels.size, self.checksum, weights)
        return identity if self.pixels.resize == "bilinear" else f"{identity}-{self.pixels.resize}"
