"""The three kinds of modality: ready features, raw texts and raw images."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from rdcmh_jax.data.images.references import Images

Matrix = Any  # an ndarray, a memory map or a CSR array


def dense_rows(matrix: Matrix, rows: np.ndarray | slice) -> np.ndarray:
    """A few rows as float32, so that the whole matrix can stay sparse or on disk."""
    part = matrix[rows]
    return np.asarray(part.toarray() if scipy.sparse.issparse(part) else part, dtype=np.float32)


@dataclass(frozen=True)
class Features:
    """A row of finite numbers an item, of any real dtype."""

    values: Matrix
    kind: ClassVar[str] = "features"

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def present(self) -> np.ndarray:
        return np.ones(len(self), bool)

    def take(self, rows: np.ndarray) -> "Features":
        return Features(self.values[rows])


@dataclass(frozen=True)
class Texts:
    """A string an item; an empty one means that the item has no text."""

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
