"""The interface, and the extractors that have no network. Nothing here imports JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Features, Matrix, Texts
from rdcmh_jax.data.text import bag_of_words, unknown_words
from rdcmh_jax.model.extractors.chunks import distinct_pictures, extract_in_chunks, repeated

PICTURE_CHUNK = 256
Reader = Callable[[np.ndarray], np.ndarray]


class Extraction:
    """One way from rows to features. `Extractor` documents the methods."""

    def features(self, modality: Any, *, quiet: bool) -> Matrix:
        raise NotImplementedError

    def reader(self, modality: Any) -> Reader:
        raise NotImplementedError

    def knows(self, texts: Texts) -> np.ndarray:
        return texts.present

    def ignored_words(self, text: str) -> list[str]:
        return []

    def count_cut(self, texts: Texts) -> int:
        return 0


class ReadyFeatures(Extraction):
    def features(self, modality: Features, *, quiet: bool) -> Matrix:
        return modality.values


@dataclass(frozen=True)
class BagOfWords(Extraction):
    vocabulary: tuple[str, ...]

    def features(self, modality: Texts, *, quiet: bool) -> Matrix:
        return bag_of_words(modality.values, self.vocabulary)

    def knows(self, texts: Texts) -> np.ndarray:
        return np.diff(bag_of_words(texts.values, self.vocabulary).indptr) > 0

    def ignored_words(self, text: str) -> list[str]:
        return unknown_words(text, self.vocabulary)


@dataclass(frozen=True)
class Pixels(Extraction):
    size: tuple[int, ...]
    resize: Any
    decode_side: int = 0

    def reader(self, modality: Images) -> Reader:
        return lambda rows: modality.load(
            rows, (self.size[0], self.size[1]), self.resize, at_least=self.decode_side
        )

    def features(self, modality: Images, *, quiet: bool) -> Matrix:
        first, inverse = distinct_pictures(modality)
        features = extract_in_chunks(
            first, self.reader(modality), _ink, chunk=PICTURE_CHUNK, title="pixels", quiet=quiet
        )
        return repeated(features, inverse)

    def features_of_pixels(self, pixels: np.ndarray, digests: Sequence[bytes]) -> np.ndarray:
        return _ink(pixels)


def _ink(pixels: np.ndarray) -> np.ndarray:
    """Inverts the pixels, so that a white background adds nothing to a cosine."""
    return 1 - pixels.reshape(len(pixels), -1).astype(np.float32) / 255
