"""Queries' feature vectors, from the command line."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rdcmh_jax.errors import RdcmhError

MAX_TEXT_BYTES = 16 * 2**20


def read_vector(given: str) -> np.ndarray:
    """From an .npy file, or from numbers with commas or spaces between, in a file or as they are."""
    with _reported("vector", given, "one row of numbers: an .npy file, a text file, or 0.1,0.2,..."):
        if given.lower().endswith(".npy"):
            values = np.load(given, mmap_mode="r", allow_pickle=False)
        else:
            values = _numbers(_text(given) if os.path.isfile(given) else given)
        return _checked(values, values.squeeze().ndim == 1).ravel()


def read_vectors(path: str) -> np.ndarray:
    """A row for each query, from an .npy file or from the lines of a text file."""
    with _reported("vectors", path, "an .npy or text file with a row of numbers for each query."):
        if path.lower().endswith(".npy"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            values = np.array([_numbers(line) for line in _text(path).strip().splitlines()])
        return _checked(values, values.ndim == 2 and len(values) > 0)


def _checked(values: np.ndarray, has_shape: bool) -> np.ndarray:
    if values.dtype.kind not in "biuf" or not has_shape:
        raise ValueError(f"it holds {values.dtype} {values.shape}")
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
    except (OSError, ValueError, EOFError, AttributeError) as error:
        raise RdcmhError(
            f"`{argument}`: cannot read {given!r:.80} ({error!s:.100}). Give {expected}"
        ) from error


def _numbers(text: str) -> np.ndarray:
    return np.array(re.split(r"\s*,\s*|\s+", text.strip("[] \t\r\n")), np.float64)
