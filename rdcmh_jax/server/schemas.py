"""The shapes of the API's requests and answers, as its OpenAPI description gives them.

The routes write their JSON directly, which is quicker. The tests hold it to these models.
"""

from itertools import islice
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from rdcmh_jax.server import limits

if TYPE_CHECKING:
    from rdcmh_jax.search import index


class Schema(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Noted(Schema):
    note: str
    """What was ignored, or why nothing was found. Empty if there is nothing to say."""


class Refusal(Schema):
    error: str
    """The cause, and the way out."""


class Health(Schema):
    status: Literal["ok"]


class Item(Schema):
    id: str
    text: str
    labels: list[str]
    fields: dict[str, str]
    has_thumbnail: bool
    path: str | None
    """Where the picture's original file was when it was indexed."""
    shape: list[int] | None = Field(min_length=2, max_length=2)
    """The thumbnail's width and height."""
    digest: str | None
    """Changes when the picture does."""


class WholeItem(Item, Noted):
    modalities: list[str]
    """The modalities in which the item has a code."""


class Hit(Item):
    distance: float
    """What the hits are sorted by. Less is nearer."""
    hamming: int | None
    """The plain Hamming distance, where two binary codes were compared."""
    score: float | None
    """The cosine between the query's embedding and the item's, on an index of embeddings or photos."""
    modality: str
    """Which of the item's codes was found."""
    found_by: Literal["codes", "words", "both"]


class Counts(Schema):
    total: int
    """How many items were counted."""
    labels: dict[str, int]
    """How many of them have each label, the commonest first."""
    date_field: str | None
    months: dict[str, int]
    """How many of them have `date_field` in each month, such as "2024-06"."""


class NotedCounts(Counts, Noted):
    pass


class Result(Noted):
    hits: list[Hit]
    target: str
    """The modality that was searched."""


class Answer(Result):
    milliseconds: float
    counts: Counts | None = None
    """Present if the request asked for it."""


class Results(Schema):
    results: list[Result]
    milliseconds: float


class Page(Noted):
    items: list[Item]
    total: int
    """How many items pass the filters."""


class Duplicates(Noted):
    groups: list[list[Item]]
    total: int
    """How many groups there are."""


class Modality(Schema):
    name: str
    kind: Literal["image", "text", "features"]
    items: int
    width: int | None
    """How many numbers a vector for this modality has."""


class Limits(Schema):
    k: int
    depth: int
    """How many results a search's pages reach."""
    query_characters: int
    upload_bytes: int
    upload_pixels: int
    photo_pixels: int
    batch_queries: int


class Info(Noted):
    items: int
    method: str
    bits: int
    quantized: bool
    modalities: list[Modality]
    fields: list[str]
    date_field: str | None
    revision: str
    """Changes whenever the index does."""
    scored: bool
    """Whether hits have a `score`."""
    joint: bool
    """Whether a pretrained model puts pictures and words in one space."""
    limits: Limits


def counts_json(counts: "index.Counts", limit: int, offset: int = 0) -> dict[str, Any]:
    """Returns counts in the shape of `Counts`, with one page of their labels."""
    return counts._asdict() | {"labels": dict(islice(counts.labels.items(), offset, offset + limit))}


def _body(media_type: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {media_type: {"schema": schema}}}}


def _batch_of(key: str, query: dict[str, Any]) -> dict[str, Any]:
    queries = {"type": "array", "items": query, "maxItems": limits.MAX_BATCH_QUERIES}
    return {
        "title": key,
        "type": "object",
        "properties": {key: queries},
        "required": [key],
        "additionalProperties": False,
    }


_FILE = {"type": "string", "format": "binary"}
_VECTOR = {"type": "array", "items": {"type": "number"}, "minItems": 1}
_BATCHES = [
    _batch_of("texts", {"type": "string", "maxLength": limits.MAX_QUERY_CHARACTERS}),
    _batch_of("ids", {"type": ["string", "integer"]}),
    _batch_of("vectors", _VECTOR),
]
PICTURE_BODY = _body("application/octet-stream", _FILE)
VECTOR_BODY = _body("application/json", _VECTOR)
BATCH_BODY = _body("application/json", {"oneOf": _BATCHES})
JPEG_RESPONSE: dict[int | str, dict[str, Any]] = {200: {"content": {"image/jpeg": {"schema": _FILE}}}}
