"""Reads the vectors of queries from a file, or from numbers that were typed."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rdcmh_jax.data import matrices
from rdcmh_jax.data.readers.arrays.formats import ARRAY_SUFFIXES, read_variables
from rdcmh_jax.errors import RdcmhError

MAX_TEXT_BYTES = 16 * 2**20


def read_vector(given: str) -> np.ndarray:
    """Reads one vector from an array file, or from numbers with commas or spaces, in a file or not."""
    with _reported("vector", given, "one row of numbers: an .npy file, a text file, or 0.1,0.2,..."):
        if given.lower().endswith(ARRAY_SUFFIXES):
            values = _array(given)
        else:
            values = _numbers(_text(given) if os.path.isfile(given) else given)
        return _checked(values, values.squeeze().ndim == 1).ravel()


def read_vectors(path: str) -> np.ndarray:
    """Reads a row for each query, from an array file or from the lines of a text file."""
    with _reported("vectors", path, "an .npy or text file with a row of numbers for each query."):
        if path.lower().endswith(ARRAY_SUFFIXES):
            values = np.atleast_2d(_array(path))
        else:
            values = np.array([_numbers(line) for line in _text(path).strip().splitlines()])
        return _checked(values, values.ndim == 2 and values.size > 0)


def _array(path: str) -> np.ndarray:
    os.stat(path)  # A missing file gets this module's message.
    arrays = {name: each for name, each in read_variables(Path(path)).items() if each.dtype.kind in "biuf"}
    if len(arrays) != 1:
        raise ValueError(f"it holds {len(arrays)} arrays of numbers, not one")
    (values,) = arrays.values()
    if len(values.shape) != 2:
        return np.asarray(values)
    whole = matrices.stack_rows([values])
    return whole.toarray() if hasattr(whole, "toarray") else np.asarray(whole)


def _checked(values: np.ndarray, has_shape: bool) -> np.ndarray:
    if not has_shape:
        raise ValueError(f"its shape is {values.shape}")
    return np.array(values)


def _text(path: str) -> str:
    if os.path.getsize(path) > MAX_TEXT_BYTES:
        raise ValueError(f"the file is over {MAX_TEXT_BYTES >> 20} MB")
    with open(path, encoding="utf-8-sig") as file:
        return file.read()


@contextmanager
def _reported(argument: str, given: str, expected: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise RdcmhError(
            f"`{argument}`: cannot read {given!r:.80} ({error!s:.100}). Give {expected}"
        ) from error


def _numbers(text: str) -> np.ndarray:
    return np.array(re.split(r"\s*,\s*|\s+", text.strip("[] \t\r\n")), np.float64)
