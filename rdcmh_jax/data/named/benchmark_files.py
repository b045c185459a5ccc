"""Reads the sets that the field shares as one MATLAB file each for images, tags and labels."""

from dataclasses import replace
from pathlib import Path

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.named.locate import WHERE_TO_GET, find_folder
from rdcmh_jax.data.readers.arrays.formats import ARRAY_SUFFIXES, is_array_file
from rdcmh_jax.data.readers.arrays.reader import read_arrays
from rdcmh_jax.data.readers.arrays.text_files import is_text_matrix
from rdcmh_jax.data.source import Source
from rdcmh_jax.errors import RdcmhError

_NEEDS = "tags (YAll), labels (LAll), and image features (XAll), pixels (IAll) or listed photos (FAll)"


def read_benchmark(config: DataConfig, *, queries: int, train_size: int) -> Source:
    folder = find_folder(config, _NEEDS)
    files = feature_files(folder)
    try:
        if not files:
            raise RdcmhError("It has no feature files.")
        source = read_arrays(files, config)
    except RdcmhError as error:
        raise RdcmhError(f"{folder} must hold {_NEEDS}.\n{error}\n{WHERE_TO_GET[config.name]}") from error
    return replace(
        source,
        name=config.name,
        queries=queries,
        train_size=train_size,
        hint=f"{folder} must hold {_NEEDS}. {WHERE_TO_GET[config.name]}",
    )


def feature_files(folder: Path) -> list[Path]:
    """Lists a folder's array files. Numbers in a text file count only if there is no binary file."""
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith(".")]
    has_binary = any(path.suffix.lower() in ARRAY_SUFFIXES for path in files)
    return [path for path in files if is_array_file(path) and not (has_binary and is_text_matrix(path))]
