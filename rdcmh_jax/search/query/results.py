"""What searches and listings return."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rdcmh_jax.errors import RdcmhError


class NoSuchItem(RdcmhError):
    """The index has no item with the id that was asked for."""


@dataclass(frozen=True)
class Item:
    """What the index holds of an item.

    `path` is its picture's original file, `shape` is the thumbnail's width and height, and `digest` changes
    whenever the picture does. Each is None where the index does not know it.
    """

    id: str
    text: str = ""
    labels: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    has_thumbnail: bool = False
    path: str | None = None
    shape: tuple[int, int] | None = None
    digest: str | None = None


@dataclass  # Not frozen, which would make ten hits cost a tenth of a scan of a million codes.
class Hit:
    """An item that a search found, through its code in `modality` or through its own words.

    `distance` is what the hits are sorted by: the Hamming distance, its weighted form after re-ranking,
    minus the inner product for a quantizer, or 1 minus `score`. For a typed query it also counts the item's
    words. `score` is the cosine on an index of embeddings, estimated from the code unless it was rescored.
    `hamming` is the plain Hamming distance, and None where no two binary codes were compared. `found_by` is
    "codes", "words" or "both". The other attributes are those of an `Item`.
    """

    id: str
    distance: float
    hamming: int | None
    modality: str
    text: str = ""
    labels: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    has_thumbnail: bool = False
    found_by: str = field(default="codes", compare=False)
    score: float | None = field(default=None, compare=False)
    path: str | None = field(default=None, compare=False)
    shape: tuple[int, int] | None = field(default=None, compare=False)
    digest: str | None = field(default=None, compare=False)


class Answer(NamedTuple):
    """The hits of a search of the `target` modality. `note` says why there are none, or what was left out."""

    hits: list[Hit]
    target: str
    note: str


class Page(NamedTuple):
    """Some of the `total` items that pass a filter, and a note on that filter."""

    items: list[Item]
    total: int
    note: str


class Counts(NamedTuple):
    """How many of `total` items have each label, commonest first, and each month of `date_field`."""

    total: int
    labels: dict[str, int]
    date_field: str | None
    months: dict[str, int]


class Description(NamedTuple):
    """An index in brief. `revision` changes at every write and rebuild.

    Each of the `modalities` has a name, a kind, its number of items, and the width of a vector that it takes.
    `fields` are the names seen in a sample of the items. With `scored`, hits have a score. With `joint`,
    words and pictures are embeddings in one space.
    """

    items: int
    method: str
    bits: int
    quantized: bool
    modalities: list[dict[str, Any]]
    fields: list[str]
    date_field: str | None
    revision: str
    scored: bool
    joint: bool


def as_item(stored: dict[str, Any]) -> Item:
    """Makes an item from what `rows.read_items` returns."""
    get = stored.get
    shape = get("thumbnail")
    return Item(
        stored["id"],
        get("text", ""),
        get("labels") or [],
        get("fields") or {},
        get("has_thumbnail", False),
        get("path"),
        shape and tuple(shape),
        get("digest"),
    )


def as_hit(
    stored: dict[str, Any],
    distance: float,
    hamming: int | None,
    modality: str,
    found_by: str,
    score: float | None,
) -> Hit:
    """Makes a hit from what `rows.read_items` returns."""
    get = stored.get
    shape = get("thumbnail")
    return Hit(
        stored["id"],
        distance,
        hamming,
        modality,
        get("text", ""),
        get("labels") or [],
        get("fields") or {},
        get("has_thumbnail", False),
        found_by,
        score,
        get("path"),
        shape and tuple(shape),
        get("digest"),
    )
