"""Texts through a network, alone or beside their bag of words."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy.sparse

from rdcmh_jax.core.devices import RowMapper
from rdcmh_jax.data.modalities import Texts
from rdcmh_jax.encoders.description import Backbone
from rdcmh_jax.encoders.packing import ROW_LENGTHS, SLOTS, Pack, pack
from rdcmh_jax.encoders.tokenizer import PADDING, count_tokens, has_known_token, pad, tokenize
from rdcmh_jax.model.extractors.chunks import NO_CACHING, Caching, distinct, extract_in_chunks, repeated
from rdcmh_jax.model.extractors.feature_cache import network_identity
from rdcmh_jax.model.extractors.plain import BagOfWords, Extraction, Reader

FEW_TEXTS = 16  # a query is not worth opening the cache for
TEXT_CHUNK = 2048
CPU_TOKENS, ACCELERATOR_TOKENS = 1024, 16384  # in a batch, on each device


@dataclass(frozen=True)
class TextFeatures(Extraction):
    backbone: Backbone
    tokenizer: str
    max_tokens: int
    weights: dict[str, Any]
    cached: bool

    def reader(self, modality: Texts) -> Reader:
        length = min(count_tokens(self.tokenizer, modality.values).max(initial=2), self.max_tokens)
        return lambda rows: pad(tokenize(self.tokenizer, modality.take(rows).values, length), length)

    def knows(self, texts: Texts) -> np.ndarray:
        return has_known_token(self.tokenizer, texts.values)

    def count_cut(self, texts: Texts) -> int:
        return int((count_tokens(self.tokenizer, texts.values) > self.max_tokens).sum())

    def features(self, modality: Texts, *, quiet: bool) -> np.ndarray:
        def read(rows: np.ndarray) -> list[Pack]:
            return pack(list(tokenize(self.tokenizer, modality.take(rows).values, self.max_tokens)))

        cached = self.cached and len(modality) > FEW_TEXTS
        first, inverse = distinct(modality.values)
        features = extract_in_chunks(
            first,
            read,
            self._run,
            chunk=TEXT_CHUNK,
            title=self.backbone.name,
            quiet=quiet,
            caching=Caching.of_texts(self.identity, modality) if cached else NO_CACHING,
        )
        return repeated(features, inverse)

    def _run(self, packs: list[Pack]) -> np.ndarray:
        features = [self.networks[tokens.shape[1]](tokens)[texts != PADDING] for tokens, texts in packs]
        order = np.concatenate([texts[texts != PADDING] for _, texts in packs])
        return np.concatenate(features)[np.argsort(order)]

    @cached_property
    def networks(self) -> dict[int, RowMapper]:
        """The network for each row length. Each is compiled at its first use, and all share the weights."""
        network, weights, networks = self.backbone.build(), self.weights, {}
        batch = CPU_TOKENS if jax.default_backend() == "cpu" else ACCELERATOR_TOKENS

        def apply(weights: Any, tokens: jax.Array) -> Any:
            return network.apply(weights, *jax.numpy.unstack(tokens, axis=-1), SLOTS, method="packed")

        for length in ROW_LENGTHS:
            networks[length] = RowMapper(apply, weights, batch // length)
            weights = networks[length].weights
        return networks

    @cached_property
    def identity(self) -> str:
        # With the bag of words or without, the network's features are the same.
        name = self.backbone.name.removesuffix("+words")
        return network_identity(name, (self.max_tokens,), self.tokenizer, self.weights)


@dataclass(frozen=True)
class SideBySide:
    """A dense matrix beside a sparse one. Only the rows that are asked for become dense."""

    dense: np.ndarray
    sparse: scipy.sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.dense.shape[1] + self.sparse.shape[1]

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.concatenate([self.dense[rows], self.sparse[rows].toarray()], axis=-1)


@dataclass(frozen=True)
class TextFeaturesAndWords(Extraction):
    """The sentence vector beside the bag of words, each at unit length."""

    sentence: TextFeatures
    words: BagOfWords

    def features(self, modality: Texts, *, quiet: bool) -> SideBySide:
        bag = self.words.features(modality, quiet=quiet)
        counts = np.diff(bag.indptr)
        bag.data /= np.sqrt(np.repeat(counts, counts))
        return SideBySide(self.sentence.features(modality, quiet=quiet), bag)

    def knows(self, texts: Texts) -> np.ndarray:
        return self.words.knows(texts) | self.sentence.knows(texts)

    def count_cut(self, texts: Texts) -> int:
        return self.sentence.count_cut(texts)
