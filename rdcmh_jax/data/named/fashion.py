"""Reads Fashion Product Images (Aggarwal): a shop's photos and titles, with type, colour and gender."""

from dataclasses import replace

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.named.locate import WHERE_TO_GET, find_folder
from rdcmh_jax.data.readers.layouts.readers import read_table
from rdcmh_jax.data.readers.tables.reader import as_source
from rdcmh_jax.data.source import Source
from rdcmh_jax.errors import RdcmhError

_NEEDS = "styles.csv, and images/ or images.zip"


def read(config: DataConfig) -> Source:
    folder = find_folder(config, _NEEDS)
    if not (folder / "styles.csv").is_file():
        raise RdcmhError(f"{folder} must hold {_NEEDS}.\n{WHERE_TO_GET['fashion']}")
    pictures = folder / "images" if (folder / "images").is_dir() else folder / "images.zip"
    task = replace(
        config,
        images=config.images or str(pictures),
        text=config.text or ("productDisplayName",),
        labels=config.labels or ("articleType", "baseColour", "gender"),
    )
    source = as_source(read_table([folder / "styles.csv"], task), task)
    return replace(source, name="fashion", queries=1000, train_size=10_000)
