"""From encoded queries to hits, inside one transaction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.query import fusion
from rdcmh_jax.search.query.filters import Filter
from rdcmh_jax.search.query.matching import Matches
from rdcmh_jax.search.query.queries import Query
from rdcmh_jax.search.query.snapshot import Codes, Selection, Snapshot
from rdcmh_jax.search.scan import nearest
from rdcmh_jax.search.store import rows


@dataclass(frozen=True)
class Hit:
    """An item that a search found, through its code in `modality` or through its own words.

    `distance` is what the hits are sorted by: the Hamming distance, its weighted form after re-ranking, or
    for a quantizer minus the inner product. For a typed query it also counts what the item's words lack
    against the best match. `hamming` is always the plain one, and None where no two binary codes were
    compared. `found_by` is "codes", "words" or "both".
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


class Answer(NamedTuple):
    """The hits of a search of the `target` modality. `note` says why there are none, or what was left out."""

    hits: list[Hit]
    target: str
    note: str


@dataclass(frozen=True)
class Options:
    k: int = 10
    target: str | None = None
    rerank: bool = True
    filter: Filter | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.k, int | Integral) or self.k < 1:
            raise RdcmhError(f"k must be a whole number of 1 or more, not {self.k!r}.")


def answer(
    connection: Connection, snapshot: Snapshot, queries: Sequence[Query], source: str, options: Options
) -> list[Answer]:
    """An answer for each of the queries, which are in the `source` modality."""
    target = _target(snapshot, source, options.target)
    if not snapshot.items:
        return [Answer([], target, "The index is empty.") for _ in queries]
    selection = snapshot.select(connection, options.filter) if options.filter else None
    codes = snapshot.codes(connection, target, selection)
    k, weighted = min(int(options.k), snapshot.items), options.rerank and nearest.WEIGH_BITS
    leaves_own = source == target and any(query.row is not None for query in queries)
    rankings = iter(_rankings(codes, queries, k + leaves_own, weighted))
    answers = []
    for query in queries:
        matches = everywhere = None
        if query.text is not None and options.rerank:
            everywhere = snapshot.match(connection, query.text)
            matches = _allowed(everywhere, selection, codes if options.target else None)
        if query.outputs is None:
            found = fusion.by_words(codes, matches, k, snapshot.bits) if matches else fusion.NOTHING
        elif matches:
            found = fusion.fuse(codes, query.outputs, next(rankings), matches, k, weighted=weighted)
        else:
            found = fusion.by_codes(codes, query.outputs, next(rankings))
        hits = [
            _hit(item, distance, hamming, target if coded else source, found_by)
            for row, distance, hamming, found_by, coded, item in zip(
                *found, rows.read_items(connection, found.rows), strict=True
            )
            if not (leaves_own and row == query.row)
        ]
        answers.append(Answer(hits[:k], target, _note(query, everywhere, selection, bool(hits))))
    return answers


def _hit(item: dict[str, Any], distance: float, hamming: int | None, modality: str, found_by: str) -> Hit:
    """A frozen dataclass's own `__init__` takes three times as long, which shows beside a scan."""
    hit = object.__new__(Hit)
    found = {"id": "", "distance": distance, "hamming": hamming, "modality": modality}
    blank = {"text": "", "labels": [], "fields": {}, "has_thumbnail": False}
    object.__setattr__(hit, "__dict__", {**found, **blank, **item, "found_by": found_by})
    return hit


def _target(snapshot: Snapshot, source: str, target: str | None) -> str:
    if target and not snapshot.counts.get(target) and snapshot.items:
        raise RdcmhError(f"No item in the index has a {target} code. Choose another target.")
    others = (name for name in snapshot.modalities if name != source and snapshot.counts.get(name))
    return target or next(others, source)


def _rankings(codes: Codes, queries: Sequence[Query], k: int, weighted: bool) -> list[nearest.Ranking]:
    """For those of the queries that have outputs."""
    outputs = [query.outputs for query in queries if query.outputs is not None]
    if not outputs or not len(codes.rows):
        return [(np.zeros(0, np.int64), np.zeros(0, np.int64))] * len(outputs)
    return codes.scan.rank(np.array(outputs), k, weighted=weighted)


def _allowed(matches: Matches, selection: Selection | None, needed: Codes | None) -> Matches | None:
    """Those that pass the filter and have one of the `needed` codes, or None if none does."""
    kept = np.ones(len(matches.rows), bool) if selection is None else selection.passes[matches.rows]
    if needed is not None:
        kept &= fusion.locate(needed.rows, matches.rows)[1]
    return Matches(matches.rows[kept], matches.scores[kept], matches.absent) if kept.any() else None


def _note(query: Query, matches: Matches | None, selection: Selection | None, has_hits: bool) -> str:
    notes = list(selection.notes) if selection else []
    if query.outputs is None and not (matches and len(matches.rows)):
        nor_items = ", and no item has one" if matches else ""
        return " ".join([*notes, f"The model knows no word of this query{nor_items}. Try other words."])
    if not has_hits:
        notes.append(
            "No result passes the filter." if selection else "The index has nothing to compare with."
        )
    elif ignored := [word for word in query.ignored if matches is None or word in matches.absent]:
        listed = ", ".join(ignored[:10]) + (", ..." if len(ignored) > 10 else "")
        reason = "no item has them and " if matches else ""
        notes.append(f"Ignored, as {reason}the model does not know them: {listed}.")
    return " ".join(notes)
