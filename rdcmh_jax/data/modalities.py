"""Defines the three kinds of modality: ready features, raw texts and raw images."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.matrices import Matrix, read_rows, take_rows

EMBEDDING = "embedding"  # the name of a lone matrix that is not said to be of pictures or of texts


def dense_rows(matrix: Matrix, rows: np.ndarray | slice) -> np.ndarray:
    """Returns some rows as float32, so that the whole matrix can stay sparse or on disk."""
    return np.asarray(read_rows(matrix, rows), dtype=np.float32)


@dataclass(frozen=True)
class Features:
    """Holds a row of finite numbers for each item. An item that `missing` marks has a row of zeros."""

    values: Matrix
    missing: np.ndarray | None = None
    kind: ClassVar[str] = "features"

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def present(self) -> np.ndarray:
        return np.ones(len(self), bool) if self.missing is None else ~self.missing

    def take(self, rows: np.ndarray) -> "Features":
        return Features(take_rows(self.values, rows), None if self.missing is None else self.missing[rows])


@dataclass(frozen=True)
class Texts:
    """Holds a string for each item. An empty one means that the item has no text."""

    values: Sequence[str]
    kind: ClassVar[str] = "text"

    def __len__(self) -> int:
        return len(self.values)

    @property
    def present(self) -> np.ndarray:
        return np.array([bool(text) for text in self.values], bool)

    def take(self, rows: np.ndarray) -> "Texts":
        return Texts([self.values[row] for row in rows])


Modality = Features | Texts | Images
