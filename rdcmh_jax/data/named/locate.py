"""Where the files of a named set are looked for."""

import os
from pathlib import Path

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import cache_dir


def candidate_folders(config: DataConfig) -> list[Path]:
    """The folder that the config gives; or else the set's folder under `RDCMH_DATA_DIR`, then the cache."""
    if config.paths:
        return [Path(config.paths[0])]
    root = os.environ.get("RDCMH_DATA_DIR")
    cached = cache_dir("data") / config.name
    return [Path(root).expanduser() / config.name, cached] if root else [cached]


def find_folder(config: DataConfig, needs: str) -> Path:
    folders = candidate_folders(config)
    for folder in folders:
        if folder.is_dir():
            return folder
    raise RdcmhError(
        f"The set '{config.name}' is not downloaded for you. Put {needs} in {folders[0]}, or in "
        f"$RDCMH_DATA_DIR/{config.name}. docs/datasets.md says where to get them."
    )
