"""Coders turn real-valued outputs into stored codes. The third kind, `Hasher`, has a file of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np


class Coder(Protocol):
    ranking: ClassVar[str]
    """How a query ranks codes: by "hamming" distance from its own, or by "inner_product" with its outputs."""

    ranks_by_outputs: ClassVar[bool]
    """Whether a query needs its real outputs, and not only its code."""

    @property
    def code_bytes(self) -> int: ...

    @property
    def codebooks(self) -> np.ndarray | None:
        """For ranking by inner product, what each value of each byte adds: (bytes, words, width)."""

    def encode(self, outputs: np.ndarray) -> np.ndarray:
        """Returns each item's code, as uint8 (items, code_bytes)."""

    def fuse(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        """Makes one code for each item from its outputs in every modality."""

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Returns the outputs that the codes stand for, float32 (items, width)."""

    def usage(self, codes: np.ndarray) -> np.ndarray:
        """Returns each bit's share of ones, or each book's share of words in use."""

    def constant_bits(self, codes: np.ndarray) -> int:
        """Counts the bits that are the same in every code."""


@dataclass(frozen=True, eq=False)
class SignCoder:
    """Keeps each output's sign, packed by `np.packbits`. With `fusion_offset`, outputs are log-odds."""

    bits: int
    fusion_offset: np.ndarray | None = None
    ranking: ClassVar[str] = "hamming"
    ranks_by_outputs: ClassVar[bool] = False

    @property
    def codebooks(self) -> None:
        return None

    @property
    def code_bytes(self) -> int:
        return -(-self.bits // 8)

    def encode(self, outputs: np.ndarray) -> np.ndarray:
        return np.packbits(outputs > 0, axis=1)

    def fuse(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        if self.fusion_offset is None:
            return self.encode(np.tanh(outputs).sum(axis=0))
        return self.encode(np.sum(outputs, axis=0) - self.fusion_offset)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return np.unpackbits(codes, axis=1, count=self.bits).astype(np.float32) * 2 - 1

    def usage(self, codes: np.ndarray) -> np.ndarray:
        # Counted by bytes, so that a large database is never unpacked.
        bits_of_byte = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
        ones = [np.bincount(column, minlength=256) @ bits_of_byte for column in codes.T]
        return np.concatenate(ones)[: self.bits] / len(codes)

    def constant_bits(self, codes: np.ndarray) -> int:
        return int(np.isin(self.usage(codes), (0, 1)).sum())


@dataclass(frozen=True, eq=False)
class Quantizer:
    """An item is the sum of one word from each of the `codebooks`, which are (books, words, width)."""

    codebooks: np.ndarray
    ranking: ClassVar[str] = "inner_product"
    ranks_by_outputs: ClassVar[bool] = True

    @property
    def code_bytes(self) -> int:
        return len(self.codebooks)

    def encode(self, outputs: np.ndarray) -> np.ndarray:
        from rdcmh_jax.core.quantizer import assign_words

        return np.asarray(assign_words(outputs, self.codebooks), np.uint8)

    def fuse(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        return self.encode(np.mean(outputs, axis=0))

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self.codebooks[np.arange(self.code_bytes), codes].sum(axis=1)

    def usage(self, codes: np.ndarray) -> np.ndarray:
        return np.array([len(np.unique(words)) for words in codes.T]) / self.codebooks.shape[1]

    def constant_bits(self, codes: np.ndarray) -> int:
        return 0  # A word's number is no set of bits.


def make_coder(bits: int, codebooks: np.ndarray | None, fusion_offset: np.ndarray | None = None) -> Coder:
    return SignCoder(bits, fusion_offset) if codebooks is None else Quantizer(codebooks)
