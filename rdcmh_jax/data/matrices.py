"""Large matrices in bounded memory: read in chunks, and joined on disk."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from rdcmh_jax.data.modalities import Matrix
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import cache_dir

IN_MEMORY_BYTES = 128 * 2**20
CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class Stored:
    """An HDF5 dataset that is read only where it is indexed, and can be transposed without reading."""

    dataset: Any
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape[::-1] if self.transposed else self.dataset.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.dataset.dtype

    @property
    def T(self) -> "Stored":
        return replace(self, transposed=not self.transposed)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        try:
            return self.dataset[key[::-1]].T if self.transposed else self.dataset[key]
        except OSError as error:
            raise RdcmhError(f"{self.dataset.file.filename} is damaged: {error}") from error


def row_chunks(matrix: Matrix) -> Iterator[slice]:
    rows, step = matrix.shape[0], max(1, CHUNK_VALUES // max(1, math.prod(matrix.shape[1:])))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def read_rows(matrix: Matrix, rows: slice) -> np.ndarray:
    """Dense, and in the matrix's own dtype."""
    return matrix[rows].toarray() if scipy.sparse.issparse(matrix) else matrix[rows]


def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """One matrix whose rows are quick to read: CSR if a part is sparse, and on disk if it is large."""
    if any(scipy.sparse.issparse(part) for part in parts):
        blocks = [scipy.sparse.csr_array(part if scipy.sparse.issparse(part) else part[:]) for part in parts]
        whole = blocks[0] if len(blocks) == 1 else scipy.sparse.vstack(blocks, format="csr")
        whole.sum_duplicates()
        return whole
    first = parts[0]
    if (
        len(parts) == 1
        and isinstance(first, np.ndarray)
        and first.flags.c_contiguous
        and first.dtype.isnative
    ):
        return first
    shape = (sum(part.shape[0] for part in parts), first.shape[1])
    dtype = np.result_type(*(part.dtype for part in parts)).newbyteorder("=")
    size = math.prod(shape) * dtype.itemsize
    whole = np.empty(shape, dtype) if size <= IN_MEMORY_BYTES else _on_disk(shape, dtype, size)
    start = 0
    for part in parts:
        _copy(part, whole[start : start + part.shape[0]])
        start += part.shape[0]
    return whole


def first_bad_row(matrix: Matrix) -> int | None:
    """The first row with a value that is NaN, infinite or too large for float32."""
    if matrix.dtype.kind != "f":
        return None
    is_sparse = scipy.sparse.issparse(matrix)
    values = matrix.data[:, None] if is_sparse else matrix
    for rows in row_chunks(values):
        with np.errstate(over="ignore"):
            good = np.isfinite(values[rows].astype(np.float32, copy=False)).all(axis=1)
        if not good.all():
            found = rows.start + int(good.argmin())
            return int(np.searchsorted(matrix.indptr, found, "right")) - 1 if is_sparse else found
    return None


def _copy(part: Matrix, target: np.ndarray) -> None:
    if isinstance(part, Stored) and part.dataset.chunks:
        # Tiles are whole numbers of the file's own chunks, so that none is unpacked twice.
        height, width = part.dataset.chunks[:: -1 if part.transposed else 1]
        width *= min(-(-part.shape[1] // width), max(1, CHUNK_VALUES // (height * width)))
        height *= max(1, CHUNK_VALUES // (height * width))
        for top in range(0, part.shape[0], height):
            for left in range(0, part.shape[1], width):
                tile = slice(top, top + height), slice(left, left + width)
                target[tile] = part[tile]
    else:
        for rows in row_chunks(part):
            target[rows] = part[rows]


def _on_disk(shape: tuple[int, int], dtype: np.dtype, size: int) -> np.ndarray:
    """A mapped file with no name, which the system frees when the process ends."""
    folder = cache_dir("scratch")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(folder).free < size:
            raise OSError("not enough free space")
        with tempfile.TemporaryFile(dir=folder) as file:
            return np.memmap(file, dtype, "w+", shape=shape)
    except OSError as error:
        raise RdcmhError(
            f"Cannot lay out {size / 1e9:.1f} GB of features in {folder}: {error}. "
            "Choose another place with RDCMH_CACHE_DIR."
        ) from error
