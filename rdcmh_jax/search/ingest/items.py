"""Items on their way into an index, a shard at a time."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Modality, Texts
from rdcmh_jax.search.store.rows import BLOCK

PICTURES_A_SHARD = 128


class Part(NamedTuple):
    """One modality of a shard. `owners` has, in order, the place of the item that each row belongs to.

    An item may have no row, or several texts.
    """

    values: Modality
    owners: np.ndarray

    def of(self, places: Sequence[int]) -> "Part":
        rows = np.flatnonzero(np.isin(self.owners, places))
        return self if len(rows) == len(self.owners) else Part(self.values.take(rows), self.owners[rows])


class PictureName(NamedTuple):
    """What an item's id was made from: its picture's `path` below `root`, or as a table gives it.

    `shared` are the folders that all the pictures below `root` are in.
    """

    path: str
    root: Path | None = None
    shared: str = ""


@dataclass(frozen=True)
class Items:
    """A shard of items. `details` are as the index stores them."""

    ids: list[str]
    details: list[dict[str, Any]]
    parts: Mapping[str, Part]
    names: Sequence[PictureName | None] | None = None


def shard_size(modalities: Iterable[Modality]) -> int:
    return PICTURES_A_SHARD if any(isinstance(each, Images) for each in modalities) else BLOCK


def part_of(modality: Modality, rows: np.ndarray, owners: np.ndarray) -> Part:
    """Those of the rows that hold something."""
    values = modality.take(rows)
    present = values.present
    return Part(values if present.all() else values.take(np.flatnonzero(present)), owners[present])


def describe(
    parts: Mapping[str, Part], labels: Sequence[list[str]], fields: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """Each item's details. Its text is that of its first text modality, with a line for each of several."""
    texts: dict[int, str] = {}
    for values, owners in parts.values():
        if isinstance(values, Texts):
            own: dict[int, dict[str, None]] = {}
            for place, text in zip(owners.tolist(), values.values, strict=True):
                own.setdefault(place, {})[text] = None
            texts = {place: _storable("\n".join(each)) for place, each in own.items()} | texts
    details = []
    for place, (names, cells) in enumerate(zip(labels, fields, strict=True)):
        shown = {name: _storable(str(cell)) for name, cell in cells.items() if not is_missing(cell)}
        each = {"labels": names, "fields": shown, "text": texts.get(place)}
        details.append({key: value for key, value in each.items() if value})
    return details


def is_missing(value: Any) -> bool:
    """None, or the NaN that pandas puts in an empty cell."""
    return value is None or (
        not isinstance(value, str) and isinstance(value, numbers.Real) and value != value
    )


def _storable(text: str) -> str:
    """A file name that is not UTF-8 reaches Python with lone surrogates, which SQLite refuses."""
    return text.encode(errors="replace").decode()
