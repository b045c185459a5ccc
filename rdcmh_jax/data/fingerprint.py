"""Hashes a data set's parts, so that a resumed run can say which of them changed."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from rdcmh_jax.data.dataset import Dataset
from rdcmh_jax.data.matrices import read_rows, row_chunks
from rdcmh_jax.data.modalities import Features, Modality, Texts


def fingerprint(dataset: Dataset) -> dict[str, str]:
    """Returns a hash for each modality, `labels` and `split`. Where the files lie makes no difference."""
    hashes = {name: _hash(_content(modality)) for name, modality in dataset.modalities.items()}
    rows = (dataset.train, dataset.query, dataset.database)
    hashes["labels"] = _hash(_arrays(dataset.labels, dataset.train_labels))
    hashes["split"] = _hash(_arrays(*(part.astype(np.int64) for part in rows)))
    return hashes


def differing_parts(saved: dict[str, str], current: dict[str, str]) -> list[str]:
    """Returns the parts in which two fingerprints differ."""
    return sorted({part for part, _ in saved.items() ^ current.items()})


def _content(modality: Modality) -> Iterable[Any]:
    if isinstance(modality, Texts):
        return (f"{len(text)}:{text}".encode(errors="surrogatepass") for text in modality.values)
    if not isinstance(modality, Features):
        return modality.digests(np.arange(len(modality)))
    values = modality.values
    if scipy.sparse.issparse(values):
        return _arrays(np.array(values.shape), values.indptr, values.indices, values.data)
    return _arrays(values)


def _arrays(*arrays: np.ndarray) -> Iterator[Any]:
    for array in arrays:
        yield f"{array.dtype.str}{array.shape}".encode()
        yield from (np.ascontiguousarray(read_rows(array, rows)) for rows in row_chunks(array))


def _hash(pieces: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()[:32]
