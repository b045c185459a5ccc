"""How a collection's files are read: as the model's training data was, or as they were the last time."""

import fnmatch
import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.config.overrides import override
from rdcmh_jax.config.schema import Config
from rdcmh_jax.data.readers.paths import column_names
from rdcmh_jax.data.readers.tables.table import fold_name
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import read_json
from rdcmh_jax.search.store.folder import COLUMNS, damaged, read_manifest

_NAMING = ("text", "labels", "views", "id", "image_column", "images")
_READING = ("label_separator", "items_in")


def names_files(config: DataConfig) -> bool:
    return bool(config.name or config.paths or Path(config.images).is_absolute())


def place_of(config: DataConfig) -> str:
    """The same for two configs that name the same set or files."""
    return json.dumps([config.name, *config.paths] if config.name or config.paths else ["", config.images])


def changed_settings(config: DataConfig) -> dict[str, Any]:
    defaults = asdict(DataConfig())
    return {key: value for key, value in asdict(config).items() if value != defaults[key]}


def columns_of(config: DataConfig) -> dict[str, Any]:
    """The settings that other files may be read with too."""
    columns = {key: getattr(config, key) for key in (*_NAMING, *_READING)}
    if Path(config.images).is_absolute():
        del columns["images"]  # a place, not a name
    return columns


def as_built(index: Path) -> DataConfig | None:
    """How the index's first files were read, if it was built from files."""
    path = index / read_manifest(index).data / COLUMNS
    try:
        return from_settings(read_json(path)) if path.is_file() else None
    except (RdcmhError, AttributeError) as error:
        raise damaged(index, f"{COLUMNS} cannot be read") from error


def from_settings(settings: Mapping[str, Any]) -> DataConfig:
    return override(Config(), {f"data.{key}": value for key, value in settings.items()}).data


def data_config(run: DataConfig | None, given: Mapping[str, Any]) -> DataConfig:
    """The run's data, or other files with the run's column names wherever those files have them."""
    config = DataConfig(**given)
    if run is None:
        return config
    if not names_files(config) or (config.name, config.paths) == (run.name, run.paths):
        return replace(run, **given)
    wanted = {key: getattr(run, key) for key in _NAMING if key not in given and getattr(run, key)}
    if config.name or not wanted:
        return config
    present = set(map(fold_name, column_names(config)))
    inherited: dict[str, Any] = {key: getattr(run, key) for key in _READING}
    for key, value in wanted.items():
        names = [value] if isinstance(value, str) else value
        if kept := [name for name in names if name == "none" or _matches(name, present)]:
            inherited[key] = kept[0] if isinstance(value, str) else tuple(kept)
    return DataConfig(**(inherited | dict(given)))


def _matches(name: str, present: set[str]) -> bool:
    return any(fnmatch.fnmatchcase(each, fold_name(name)) or each == fold_name(name) for each in present)
