"""Lists the named sets, each with its reader."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rdcmh_jax.config.data import ARRAY_SETTINGS, TABLE_SETTINGS, TFDS_PREFIX, DataConfig, ignored_settings
from rdcmh_jax.data.named import emoji, fashion, flickr8k, mirflickr, nuswide, wiki
from rdcmh_jax.data.source import Source


class NamedSet(NamedTuple):
    """Pairs a set's reader with those of `READER_SETTINGS` that it follows."""

    read: Callable[[DataConfig], Source]
    settings: tuple[str, ...] = ()


def _read_prepared(config: DataConfig) -> Source:
    from rdcmh_jax.data.named import prepared  # TensorFlow Datasets takes seconds to import

    return prepared.read(config)


SETS = {
    "wiki": NamedSet(wiki.read),
    "emoji": NamedSet(emoji.read),
    "fashion": NamedSet(fashion.read, TABLE_SETTINGS),
    "flickr8k": NamedSet(flickr8k.read, ("images",)),
    "mirflickr": NamedSet(mirflickr.read, ARRAY_SETTINGS),
    "nuswide": NamedSet(nuswide.read, ARRAY_SETTINGS),
}
_PREPARED = NamedSet(_read_prepared, ("images", "text", "labels", "id", "views"))


def named_set(name: str) -> NamedSet:
    return _PREPARED if name.startswith(TFDS_PREFIX) else SETS[name]


def read_recognised(config: DataConfig) -> Source | None:
    """Reads a folder that was given by its path alone, if it holds Wiki's or NUS-WIDE's own files."""
    if len(config.paths) == 1 and all(os.path.isfile(Path(config.paths[0], name)) for name in wiki.CHECKSUMS):
        source, ignored = wiki.read(config), ignored_settings(config, (), "Wiki")
    elif is_nuswide_folder(config):
        source = nuswide.read_distribution(Path(config.paths[0]), config)
        ignored = ignored_settings(config, ARRAY_SETTINGS, "NUS-WIDE")
    else:
        return None
    return replace(source, warnings=(*source.warnings, *ignored))


def is_nuswide_folder(config: DataConfig) -> bool:
    paths = config.paths
    return len(paths) == 1 and os.path.isdir(paths[0]) and nuswide.is_distribution(Path(paths[0]))
