"""Tells a spreadsheet that merely lies among photos from the table that describes them."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.images.listing import LeftOut, walk_pictures
from rdcmh_jax.data.readers.layouts.discovery import is_plainly_data
from rdcmh_jax.data.readers.layouts.readers import read_table
from rdcmh_jax.data.readers.tables.feature_columns import guess_embedding
from rdcmh_jax.data.readers.tables.picture_column import find_table_pictures
from rdcmh_jax.errors import RdcmhError

MAX_STRAY_BYTES = 2**20
MIN_PICTURES = 3
_DATA_NAME = re.compile("item|product|catalog|caption|label|annotation|data|train|test|val|feed|shop", re.I)


def are_strays(files: Sequence[Path], folder: Path) -> bool:
    """Returns whether the tables found in a folder of photos are all small, and name none of them."""
    if any(
        _DATA_NAME.search(file.stem) or not file.is_file() or file.stat().st_size > MAX_STRAY_BYTES
        for file in files
    ):
        return False
    if any(map(is_plainly_data, files)):
        return False
    pictures = itertools.islice(walk_pictures(folder, LeftOut()), MIN_PICTURES)
    return len(list(pictures)) == MIN_PICTURES and not any(_describes(file, folder) for file in files)


def _describes(file: Path, folder: Path) -> bool:
    try:
        table = read_table([file], DataConfig())
    except RdcmhError:  # such as a workbook of several sheets with no familiar column
        return False
    try:
        return bool(find_table_pictures(table, "", "", None, [folder]) or guess_embedding(table))
    except RdcmhError:  # Several columns name pictures.
        return True
