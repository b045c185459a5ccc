"""Columns whose cells are embeddings."""

import re

import numpy as np

from rdcmh_jax.data.matrices import first_bad_row
from rdcmh_jax.data.modalities import Features
from rdcmh_jax.data.readers.tables.cells import as_numbers
from rdcmh_jax.data.readers.tables.table import MIN_FEATURES, Table, fold_name, quoted, sample
from rdcmh_jax.errors import RdcmhError

_ROLE_WORDS = {"image": "image|img|photo|visual", "text": "text|txt|caption|title|sentence"}
_SETTINGS = {"image": "`data.images`", "text": "`data.text`"}


def named_features(table: Table, name: str) -> str | None:
    """The column of embeddings that `name` means, if it means one."""
    columns = (each for each in (*table.features, *table.columns) if fold_name(each) == fold_name(name))
    return next((column for column in columns if _holds_features(table, column)), None)


def guess_features(table: Table, role: str) -> str | None:
    """A column such as image_embedding."""
    columns = (
        each for each in (*table.features, *table.columns) if re.search(_ROLE_WORDS[role], fold_name(each))
    )
    found = [column for column in columns if _holds_features(table, column)]
    if len(found) > 1:
        raise RdcmhError(f"The {role} features could be {quoted(found)}. Name one with {_SETTINGS[role]}.")
    if found:
        table.notes.append(
            f"The {role} features are the column '{found[0]}'. Choose others with {_SETTINGS[role]}."
        )
    return found[0] if found else None


def take_features(table: Table, column: str) -> Features:
    """The column leaves the table, so that it is not shown beside search results."""
    matrix = table.features.get(column)
    if matrix is None:
        cells = table.columns.pop(column)
        matrix = np.empty((len(cells), len(as_numbers(sample(cells)[0]) or ())), np.float32)
        for row, cell in enumerate(cells):
            if len(numbers := as_numbers(cell) or []) != matrix.shape[1]:
                raise RdcmhError(
                    f"{table.path}, {table.places[row]}: '{column}' is not {matrix.shape[1]:,} numbers."
                )
            matrix[row] = numbers
    if (bad := first_bad_row(matrix)) is not None:
        raise RdcmhError(f"{table.path}, {table.places[bad]}: '{column}' holds NaN or an infinite value.")
    return Features(matrix)


def _holds_features(table: Table, column: str) -> bool:
    if column in table.features:
        return True
    cells = sample(table.columns[column])[:5]
    if cells and re.fullmatch(r"\[[-+\d\s.,e]+\.\.\.[-+\d\s.,e]+\]", cells[0]):
        raise RdcmhError(
            f"{table.path}: '{column}' was printed with '...' in place of its numbers. Save it as .npy."
        )
    vectors = [as_numbers(cell) or [] for cell in cells]
    return (
        bool(cells)
        and all(len(each) >= MIN_FEATURES for each in vectors)
        and len(set(map(len, vectors))) == 1
    )
