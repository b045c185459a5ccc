"""Items on their way into an index, a shard at a time."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdcmh_jax.data.modalities import Modality, Texts
from rdcmh_jax.search.store.details import Details, storable
from rdcmh_jax.search.store.rows import BLOCK

PICTURES_A_SHARD = 64
TEXTS_A_SHARD = 512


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
    details: list[Details]
    parts: Mapping[str, Part]
    names: Sequence[PictureName | None] | None = None


@dataclass(frozen=True)
class Collection:
    """The items of one source, which is all that the rest of the pipeline knows of it.

    Attributes:
        name: What messages call the source.
        shards: The items. They can be read once.
        count: Counts the items, which for a folder takes a walk of its own.
        total: Their number, if it is known without counting.
        width: The length of the user's own embeddings, or 0 if the items are anything else.
        is_listed: Says whether a file is one of the pictures.
        is_folder: The items are the pictures in folders or archives, and not the rows of a table.
        is_from_python: A picture that cannot be read is then an error, not a warning.
        is_partial: The items only change some fields of stored ones.
        columns: The columns that were read as the id, text, labels and picture, by `DataConfig`'s names.
        all_columns: The names of every column, also those that are not kept.
        damage: A phrase for each sign that the files have lost rows. One phrase may stand for many rows.
        skipped: How many rows the reader left out.
        is_open_ended: A text file does not end with a line break, as one that was cut off does not.
    """

    name: str
    shards: Iterable[Items]
    total: int | None = None
    count: Callable[[], int] | None = None
    width: int = 0
    ids_are_row_numbers: bool = False
    is_listed: Callable[[str], bool] = lambda file: False
    is_folder: bool = False
    is_from_python: bool = False
    is_partial: bool = False
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    all_columns: tuple[str, ...] = ()
    damage: tuple[str, ...] = ()
    skipped: int = 0
    is_open_ended: bool = False

    @property
    def amount_of_damage(self) -> int:
        return len(self.damage) + self.skipped if self.damage else 0


def shard_size(modalities: Iterable[Modality]) -> int:
    """Returns how many items a shard has: fewer where a network is slow, so that a stop loses little."""
    kinds = {each.kind for each in modalities}
    return PICTURES_A_SHARD if "image" in kinds else TEXTS_A_SHARD if "text" in kinds else BLOCK


def part_of(modality: Modality, rows: np.ndarray, owners: np.ndarray) -> Part:
    """Reads these rows of a modality, and leaves out the empty ones."""
    values = modality.take(rows)
    present = values.present
    return Part(values if present.all() else values.take(np.flatnonzero(present)), owners[present])


def describe(
    parts: Mapping[str, Part], labels: Sequence[list[str]], fields: Sequence[Mapping[str, Any]]
) -> list[Details]:
    """Returns each item's details. The text is its first text modality's, with a line for each caption."""
    texts: dict[int, str] = {}
    for values, owners in parts.values():
        if isinstance(values, Texts):
            own: dict[int, dict[str, None]] = {}
            for place, text in zip(owners.tolist(), values.values, strict=True):
                own.setdefault(place, {})[text] = None
            texts = {place: storable("\n".join(each)) for place, each in own.items()} | texts
    details = []
    for place, (names, cells) in enumerate(zip(labels, fields, strict=True)):
        shown = {name: storable(str(cell)) for name, cell in cells.items() if not is_missing(cell)}
        each = {"labels": names, "fields": shown, "text": texts.get(place)}
        details.append({key: value for key, value in each.items() if value})
    return details


def is_missing(value: Any) -> bool:
    """Returns whether a cell is None, or the NaN that pandas puts in an empty cell."""
    return value is None or (
        not isinstance(value, str) and isinstance(value, numbers.Real) and value != value
    )
