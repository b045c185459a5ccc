"""The hasher of RDH, which turns embeddings into binary codes and a query into a weight for each bit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.model.coders import SignCoder
from rdcmh_jax.model.storage import Parts

METHOD = "rdh"
DEFAULT_BITS = 256
MAX_BITS = 4096
MIN_ROWS = 256
"""Fewer rows than this get a hasher that needs no data."""
SAMPLE_ROWS = 20_000
"""A fit reads at most this many rows."""
GROWTH = 2
"""A collection has outgrown its hasher at this many times the rows of the fit."""

_ARRAYS = ("mean", "decoder", "metric")
_BATCH = 512


@dataclass(frozen=True, eq=False, repr=False)
class Hasher:
    """A `Coder` in which a code `b` of +-1 stands for the vector `mean + b @ decoder`.

    Coding errors are measured after multiplying by `metric`, which stretches the directions that queries
    look along. `fitted_rows` and `fitted_queries` count what the fit read. Only `encode` imports JAX.
    """

    mean: np.ndarray
    decoder: np.ndarray
    metric: np.ndarray | None = None
    fitted_rows: int = 0
    fitted_queries: int = 0
    ranking: ClassVar[str] = "inner_product"
    ranks_by_outputs: ClassVar[bool] = True

    @property
    def bits(self) -> int:
        return len(self.decoder)

    @property
    def width(self) -> int:
        return len(self.mean)

    @property
    def code_bytes(self) -> int:
        return self._signs.code_bytes

    def encode(self, outputs: np.ndarray) -> np.ndarray:
        """Codes items, as uint8 (items, code_bytes). Queries go through `weights` or `query_codes`."""
        from rdcmh_jax.core.rdh import b_step

        metric = np.eye(self.width, dtype=np.float32) if self.metric is None else self.metric
        decoder = self.decoder @ metric
        inverse, codes = np.linalg.pinv(decoder), [np.zeros((0, self.code_bytes), np.uint8)]
        for start in range(0, len(outputs), _BATCH):
            rows = (np.asarray(outputs[start : start + _BATCH], np.float32) - self.mean) @ metric
            padded = np.pad(rows, ((0, _BATCH - len(rows)), (0, 0)))
            signs = b_step(padded, decoder, np.where(padded @ inverse > 0, 1, -1).astype(np.float32))
            codes.append(self._signs.encode(np.asarray(signs)[: len(rows)]))
        return np.concatenate(codes)

    def fuse(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        return self.encode(np.mean(outputs, axis=0))

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self.mean + self._signs.decode(codes) @ self.decoder

    def weights(self, queries: np.ndarray) -> np.ndarray:
        """Returns each query's weight for each bit, (..., bits).

        `queries @ mean + weights @ b` estimates the inner product with the item whose code is `b`.
        """
        return np.asarray(queries, np.float32) @ self.decoder.T

    def query_codes(self, queries: np.ndarray) -> np.ndarray:
        """Returns the code to search with by plain Hamming distance, which is the signs of the weights."""
        return np.packbits(self.weights(queries) > 0, axis=-1)

    @property
    def codebooks(self) -> np.ndarray:
        """The same decoder as a quantizer's books, one for each byte of a code: (bytes, 256, width)."""
        signs = SignCoder(8).decode(np.arange(256, dtype=np.uint8)[:, None])
        padded = np.pad(self.decoder, ((0, -self.bits % 8), (0, 0)))
        return signs @ padded.reshape(-1, 8, self.width) + self.mean / self.code_bytes

    def usage(self, codes: np.ndarray) -> np.ndarray:
        return self._signs.usage(codes)

    def constant_bits(self, codes: np.ndarray) -> int:
        return self._signs.constant_bits(codes)

    def is_outgrown(self, items: int) -> bool:
        """Says whether a collection of this many items would get better codes from a new fit."""
        return self.fitted_rows < SAMPLE_ROWS and items >= max(MIN_ROWS, GROWTH * self.fitted_rows)

    def parts(self) -> Parts:
        arrays = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        return {"fitted_rows": self.fitted_rows, "fitted_queries": self.fitted_queries}, arrays

    @classmethod
    def from_parts(cls, settings: dict[str, Any], arrays: dict[str, Any]) -> "Hasher":
        return cls(**arrays, **settings)

    @cached_property
    def _signs(self) -> SignCoder:
        return SignCoder(self.bits)


def random_hasher(width: int, bits: int = DEFAULT_BITS, *, seed: int = 0) -> Hasher:
    """Makes a hasher for unit-length vectors that needs no data. Its decoder is a random rotation."""
    _check_bits(bits)
    normal = np.random.default_rng(seed).normal(size=(max(width, bits), min(width, bits)))
    frame = np.linalg.qr(normal)[0]
    decoder = (frame if bits >= width else frame.T) * (2 / np.pi / width) ** 0.5
    return Hasher(np.zeros(width, np.float32), np.ascontiguousarray(decoder, np.float32))


def fit_hasher(
    embeddings: np.ndarray, bits: int = DEFAULT_BITS, *, queries: np.ndarray | None = None, seed: int = 0
) -> Hasher:
    """Fits a hasher to a sample of a model's outputs, and to sample queries if there are any."""
    _check_bits(bits)
    count, width = embeddings.shape
    if count < MIN_ROWS:
        return random_hasher(width, bits, seed=seed)
    import jax

    from rdcmh_jax.core.rdh import fit_decoder

    chosen = np.sort(np.random.default_rng(seed).choice(count, min(count, SAMPLE_ROWS), replace=False))
    rows = np.asarray(embeddings[chosen], np.float32)
    mean, metric = rows.mean(axis=0), np.eye(width, dtype=np.float32)
    if queries is not None:
        queries = np.asarray(queries, np.float32)
        moment = queries.T @ queries
        values, axes = np.linalg.eigh(width * moment / np.trace(moment) + metric)
        metric = (axes * values**0.25) @ axes.T
    decoder = np.asarray(fit_decoder((rows - mean) @ metric, jax.random.key(seed), bits=bits))
    decoder = decoder @ np.linalg.inv(metric)
    return Hasher(mean, decoder, metric, len(rows), 0 if queries is None else len(queries))


def _check_bits(bits: int) -> None:
    if not isinstance(bits, int | np.integer) or not 1 <= bits <= MAX_BITS:
        raise RdcmhError(f"`bits={bits}` is out of range. Give a whole number from 1 to {MAX_BITS:,}.")
