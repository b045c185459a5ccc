"""Reads Flickr8k (Hodosh, Young and Hockenmaier, 2013): 8,000 photos with five captions each."""

import re
from pathlib import Path

import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.groups import group_numbers
from rdcmh_jax.data.images.pictures import PictureIndex, match_pictures
from rdcmh_jax.data.modalities import Texts
from rdcmh_jax.data.named.locate import WHERE_TO_GET, find_folder
from rdcmh_jax.data.source import Source, Split, no_labels
from rdcmh_jax.errors import RdcmhError

_CAPTIONS = "Flickr8k.token.txt"
_LISTS = {part: f"Flickr_8k.{part}Images.txt" for part in ("train", "dev", "test")}
_PICTURES = ("images", "Images", "Flicker8k_Dataset", "images.zip", "Flickr8k_Dataset.zip")
_NEEDS = f"{_CAPTIONS}, {', '.join(_LISTS.values())} and the photos (images/ or images.zip)"


def read(config: DataConfig) -> Source:
    """Reads the set with its authors' split: the test photos are the queries, and dev is for validation."""
    folder = find_folder(config, _NEEDS)
    part_of = {photo: part for part, name in _LISTS.items() for photo in _text(folder, name).split()}
    lines = re.findall(r"^(\S+)#(\d+)[ \t]+(.*)$", _text(folder, _CAPTIONS), re.MULTILINE)
    lines = [line for line in lines if line[0] in part_of]
    if not lines:
        raise RdcmhError(f"{folder / _CAPTIONS} has no caption of a listed photo.")
    photos, captions = [line[0] for line in lines], [line[2].strip() for line in lines]
    root = config.images or next((folder / name for name in _PICTURES if (folder / name).exists()), None)
    if root is None:
        raise RdcmhError(f"{folder} must hold {_NEEDS}.\n{WHERE_TO_GET['flickr8k']}")
    images, absent, warnings, _ = match_pictures(photos, PictureIndex(Path(root)), folder)
    parts = np.array([part_of[photo] for photo in photos])
    labels, label_names = no_labels(len(lines))
    return Source(
        name="flickr8k",
        modalities={"image": images, "text": Texts(captions)},
        ids=np.array([f"{photo}#{number}" for photo, number, _ in lines]),
        labels=labels,
        label_names=label_names,
        split=Split(*map(np.flatnonzero, (parts == "train", parts == "test", parts != "test"))),
        validation=np.flatnonzero(parts == "dev"),
        groups=group_numbers(photos),
        group_ids=np.array(photos),
        queries=1000,
        fields={"file": photos, "caption": captions},
        absent={"image": absent},
        ids_are_picture_names=True,
        warnings=warnings,
    )


def _text(folder: Path, name: str) -> str:
    try:
        return (folder / name).read_text("utf-8-sig", errors="replace")
    except OSError as error:
        raise RdcmhError(
            f"Cannot read {folder / name}: {error.strerror}. The set needs {_NEEDS}.\n"
            f"{WHERE_TO_GET['flickr8k']}"
        ) from error
