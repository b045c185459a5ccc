"""Features from SigLIP's towers: a query in NumPy, and many rows in JAX."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Texts
from rdcmh_jax.encoders.description import Backbone, Kind
from rdcmh_jax.encoders.pinned import PinnedFiles
from rdcmh_jax.encoders.siglip.mapped import MappedTower
from rdcmh_jax.encoders.siglip.releases import WEIGHTS, Architecture
from rdcmh_jax.encoders.siglip.tokens import SiglipTokenizer
from rdcmh_jax.model.extractors.chunks import NO_CACHING, Caching, distinct, extract_in_chunks, repeated
from rdcmh_jax.model.extractors.plain import Extraction, Pixels, Reader

# Up to these counts, NumPy has finished before JAX has loaded and compiled the tower.
FEW_PICTURES, FEW_TEXTS = 8, 32
TEXT_BATCH, TEXT_CHUNK = 12, 480


@dataclass(frozen=True)
class SiglipWeights:
    """One tower's weights: those in `files`, unless training has given it its own."""

    family: str
    kind: Kind
    sizes: Architecture
    files: PinnedFiles
    trained: dict[str, Any]

    @cached_property
    def backbone(self) -> Backbone:
        from rdcmh_jax.encoders.siglip.network import describe

        return describe(self.family, self.kind, self.sizes)

    @cached_property
    def mapped(self) -> MappedTower:
        return MappedTower(self.files.path(WEIGHTS), "text" if self.kind == "text" else "vision", self.sizes)

    def variables(self, *, with_words: bool = True) -> dict[str, Any]:
        """Reads the Flax variables. The text tower's table of words is most of them, and can be left out."""
        from rdcmh_jax.encoders.weights import read_weights, variable_shapes

        if self.trained:
            return self.trained
        template, names = variable_shapes(self.backbone), self.backbone.weight_names
        assert names is not None
        if not with_words:
            del template["params"]["words"]
            names = replace(names, unused=rf"{names.unused}|.*\.token_embedding\.weight")
        return read_weights(self.files.path(WEIGHTS), template, names, self.family)

    def for_inference(self, *, with_words: bool = True) -> dict[str, Any]:
        """Reads the variables, with the blocks' matrices in bfloat16 where that is faster."""
        from rdcmh_jax.encoders.transformer import with_fast_kernels

        return with_fast_kernels(self.variables(with_words=with_words))

    @property
    def checksum(self) -> str:
        return hashlib.sha256("".join(sorted(self.files.checksums.values())).encode()).hexdigest()


@dataclass(frozen=True)
class SiglipPictures(Extraction):
    weights: SiglipWeights
    pixels: Pixels
    cached: bool

    def reader(self, modality: Images) -> Reader:
        return self.pixels.reader(modality)

    def features(self, modality: Images, *, quiet: bool) -> np.ndarray:
        if self._is_query(len(modality)):
            return self.weights.mapped.embed_pictures(self.reader(modality)(np.arange(len(modality))))
        return self.many.features(modality, quiet=quiet)

    def features_of_pixels(self, pixels: np.ndarray, digests: Sequence[bytes]) -> np.ndarray:
        if self._is_query(len(pixels)):
            return self.weights.mapped.embed_pictures(pixels)
        return self.many.features_of_pixels(pixels, digests)

    def front(self, blocks: int) -> Callable[[np.ndarray], np.ndarray]:
        return self.many.front(blocks)

    @cached_property
    def many(self) -> Any:
        from rdcmh_jax.model.extractors.image_network import ImageFeatures

        weights = self.weights
        return ImageFeatures(
            weights.backbone, self.pixels, weights.for_inference, self.cached, weights.checksum, few=0
        )

    def _is_query(self, count: int) -> bool:
        is_as_released = not self.weights.trained and self.pixels.size == (self.weights.sizes.side,) * 2
        return count <= FEW_PICTURES and is_as_released


@dataclass(frozen=True)
class SiglipTexts(Extraction):
    weights: SiglipWeights
    cached: bool

    @cached_property
    def tokenizer(self) -> SiglipTokenizer:
        files, sizes = self.weights.files, self.weights.sizes
        (name,) = files.checksums.keys() - {WEIGHTS}
        return SiglipTokenizer(files.path(name), sizes.tokens, sizes.vocabulary)

    def reader(self, modality: Texts) -> Reader:
        return lambda rows: self.tokenizer(modality.take(rows).values)

    def knows(self, texts: Texts) -> np.ndarray:
        # Both vocabularies spell any word, byte by byte if need be. SigLIP 2 also reads emoji.
        return np.array([any(c.isalnum() or not c.isascii() for c in x.strip()) for x in texts.values], bool)

    def count_cut(self, texts: Texts) -> int:
        return sum(len(pieces) >= self.tokenizer.length for pieces in self.tokenizer.pieces(texts.values))

    def features(self, modality: Texts, *, quiet: bool) -> np.ndarray:
        if len(modality) <= FEW_TEXTS and not self.weights.trained:
            return self.weights.mapped.embed_texts(self.tokenizer(modality.values))
        identity = f"{self.weights.family}-text-{self.weights.checksum[:16]}"
        first, inverse = distinct(modality.values)
        features = extract_in_chunks(
            first,
            self.reader(modality),
            lambda ids: self.network(ids),  # not built while the cache has everything
            chunk=TEXT_CHUNK,
            title=self.weights.family,
            quiet=quiet,
            caching=Caching.of_texts(identity, modality) if self.cached else NO_CACHING,
        )
        return repeated(features, inverse)

    @cached_property
    def network(self) -> Callable[[np.ndarray], np.ndarray]:
        from rdcmh_jax.core.devices import RowMapper, batch_for_device

        tower, batch = self.weights.backbone.build(), batch_for_device(TEXT_BATCH)
        if self.weights.trained:
            return RowMapper(tower.apply, self.weights.for_inference(), batch)
        (first, weights), *others = tower.stages(self.weights.for_inference(with_words=False))
        encode = RowMapper(first, weights, batch, one_size=True, then=others)
        return lambda ids: encode(self.weights.mapped.words(ids))
