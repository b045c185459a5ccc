"""From a collection's raw items to batches of codes, details and thumbnails."""

import io
import logging
import numbers
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rdcmh_jax.data.decoding import decode_image
from rdcmh_jax.data.images import Images
from rdcmh_jax.data.modalities import Modality, Texts
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.model.model import Model
from rdcmh_jax.progress import progress_bar
from rdcmh_jax.search.ids import as_id, as_ids
from rdcmh_jax.search.rows import BLOCK, Batch

logger = logging.getLogger(__name__)

THUMBNAIL_SIDE = 256
PICTURE_BATCH = 256


@dataclass(frozen=True)
class Items:
    """Parallel columns. With `skip_damaged`, a picture that cannot be decoded is reported, not raised."""

    ids: Sequence[str] | np.ndarray
    modalities: Mapping[str, Modality]
    fields: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    labels_of: Callable[[int], list[str]] | None = None
    skip_damaged: bool = False


def checked_items(
    model: Model, ids: Any, modalities: Mapping[str, Any], fields: Mapping[str, Any], labels: Any
) -> Items:
    """What a caller of `Index.add` passed, refused if its parts do not line up."""
    names = as_ids(ids)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise RdcmhError(f"The id '{repeated[0]}' is given more than once. Give each item its own.")
    wrapped = {}
    for name, values in modalities.items():
        if values is None:
            continue
        tower = model.tower(name)
        if tower.kind == "text" and isinstance(values, Iterable) and not isinstance(values, str):
            values = ["" if _is_missing(text) else text for text in values]
        wrapped[name] = tower.as_modality(values)
    if not wrapped:
        raise RdcmhError(f"Give the items in at least one modality: {', '.join(model.modalities)}.")
    columns = {str(name): _listed(values) for name, values in fields.items()}
    named = [] if labels is None else [[str(name) for name in _listed(each)] for each in _listed(labels)]
    parts: list[tuple[str, Any]] = [*wrapped.items(), *columns.items()]
    for name, values in parts if labels is None else [*parts, ("labels", named)]:
        if len(values) != len(names):
            raise RdcmhError(f"There are {len(names):,} ids and {len(values):,} values of '{name}'.")
    return Items(names, wrapped, columns, None if labels is None else named.__getitem__)


def encode_items(model: Model, items: Items) -> Iterator[Batch]:
    """A batch at a time, so that memory stays bounded. An item with nothing to encode is left out."""
    has_pictures = any(isinstance(modality, Images) for modality in items.modalities.values())
    step, total = PICTURE_BATCH if has_pictures else BLOCK, len(items.ids)
    problems: dict[str, list[str]] = defaultdict(list)
    with progress_bar("indexing", total) as bar:
        for start in range(0, total, step):
            rows = np.arange(start, min(start + step, total))
            try:
                batch = _encode(model, items, rows, problems)
            except RdcmhError as error:
                place = f" (In the batch whose row 0 is item {start:,}.)" if start else ""
                raise RdcmhError(f"{error}{place}") from error
            yield batch
            bar.update(len(rows))
    for problem, ids in problems.items():
        logger.warning("%s: %s item(s), such as %s.", problem, f"{len(ids):,}", ", ".join(map(repr, ids[:3])))


def _encode(model: Model, items: Items, rows: np.ndarray, problems: dict[str, list[str]]) -> Batch:
    ids = np.array([as_id(items.ids[row]) for row in rows], object)
    details = [_details(items, row) for row in rows.tolist()]
    usable, codes, thumbnails = {}, {}, dict[int, bytes]()
    for name, whole in items.modalities.items():
        part = whole.take(rows)
        present = usable[name] = part.present
        if isinstance(part, Texts):
            for each, text in zip(details, part.values, strict=True):
                if text:
                    each.setdefault("text", _storable(text))
            # Such texts would all get one code, which says nothing about them.
            usable[name] = present & model.knows(name, list(part.values))
            problem = f"Not searchable by {name}, having no word that the model knows"
        elif isinstance(part, Images):
            made = _thumbnails(part, skip_damaged=items.skip_damaged)
            thumbnails = made | thumbnails
            usable[name] = np.isin(np.arange(len(rows)), list(made))
            problem = f"Not searchable by {name}, as the picture is damaged"
        if (lost := present & ~usable[name]).any():
            problems[problem] += ids[lost].tolist()
        found = model.encode(name, part.take(np.flatnonzero(usable[name])))
        codes[name] = np.zeros((len(rows), found.shape[1]), np.uint8)
        codes[name][usable[name]] = found
    for place in thumbnails:
        details[place]["has_thumbnail"] = True
    kept = np.any(list(usable.values()), axis=0)
    if not kept.all():
        problems["Skipped, having nothing to search by"] += ids[~kept].tolist()
    places = np.flatnonzero(kept).tolist()
    return Batch(
        ids=ids[kept].tolist(),
        codes={name: (usable[name][kept], codes[name][kept]) for name in codes},
        details=[details[place] for place in places],
        thumbnails={new: thumbnails[old] for new, old in enumerate(places) if old in thumbnails},
    )


def _details(items: Items, row: int) -> dict[str, Any]:
    cells = {name: values[row] for name, values in items.fields.items()}
    fields = {name: _storable(str(cell)) for name, cell in cells.items() if not _is_missing(cell)}
    labels = items.labels_of(row) if items.labels_of else []
    return {key: value for key, value in (("labels", labels), ("fields", fields)) if value}


def _thumbnails(images: Images, *, skip_damaged: bool) -> dict[int, bytes]:
    def shrink(place: int) -> bytes | None:
        try:
            image = decode_image(images.read_bytes(place), at_least=THUMBNAIL_SIDE)
        except RdcmhError:
            if not skip_damaged:
                images.load([place], (1, 1))  # raises the same error, with the file's name
            return None
        image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
        jpeg = io.BytesIO()
        image.save(jpeg, "JPEG", quality=88, subsampling=0, comment=b"")
        return jpeg.getvalue()

    places = np.flatnonzero(images.present).tolist()
    with ThreadPoolExecutor(4) as pool:
        return {place: jpeg for place, jpeg in zip(places, pool.map(shrink, places), strict=True) if jpeg}


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if _is_missing(values) else [values]


def _is_missing(value: Any) -> bool:
    """None, or the NaN that pandas puts in an empty cell."""
    return value is None or (isinstance(value, numbers.Real) and value != value)


def _storable(text: str) -> str:
    """A file name that is not UTF-8 reaches Python with lone surrogates, which SQLite refuses."""
    return text.encode(errors="replace").decode()
