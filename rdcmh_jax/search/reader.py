"""The half of `Index` that reads: opening, searching and listing."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.query import listing
from rdcmh_jax.search.query.conditions import make_filter
from rdcmh_jax.search.query.current import CurrentBuild
from rdcmh_jax.search.query.keywords import read_keywords
from rdcmh_jax.search.query.request import DEPTH, Options, Query, check_count
from rdcmh_jax.search.query.results import Answer, Counts, Description, Hit, Item, NoSuchItem, Page, as_item
from rdcmh_jax.search.query.searcher import Searcher
from rdcmh_jax.search.query.snapshot import Snapshot
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.ids import as_id, as_ids

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model
    from rdcmh_jax.search.query.recall import Recall

__all__ = ["DEPTH", "Answer", "Hit", "Id", "Item", "NoSuchItem", "Options", "Query", "Reader", "log_notes"]

logger = logging.getLogger(__name__)

LOGGED_NOTES = 10

Id = str | int
Strings = str | Iterable[str] | None
T = TypeVar("T")


def log_notes(answers: Sequence[Answer]) -> None:
    """Logs each different note once, as a warning where it explains an empty result."""
    numbers: dict[tuple[str, bool], list[int]] = {}
    for number, answer in enumerate(answers, start=1):
        if answer.note:
            numbers.setdefault((answer.note, bool(answer.hits)), []).append(number)
    for (note, has_hits), (first, *others) in list(numbers.items())[:LOGGED_NOTES]:
        which = (
            f"Query {first:,}{f' and {len(others):,} more' if others else ''}: " if len(answers) > 1 else ""
        )
        logger.log(logging.INFO if has_hits else logging.WARNING, "%s%s", which, note)
    if len(numbers) > LOGGED_NOTES:
        logger.warning("%s other notes are not shown.", f"{len(numbers) - LOGGED_NOTES:,}")


class Reader:
    """Searches an index. Every call sees other processes' changes, and threads may share it."""

    def __init__(self, current: CurrentBuild) -> None:
        self._current = current

    @classmethod
    def open(
        cls,
        folder: str | os.PathLike,
        *,
        approximate: bool = False,
        encoders: Mapping[str, Any] | None = None,
    ) -> Self:
        """Opens the index in `folder`.

        With `approximate`, a search of a large collection reads only the clusters nearest the query.
        `encoders` are your own Flax modules, if the model was trained with any, as `load_model` takes them.
        """
        return cls(CurrentBuild(Path(folder), approximate=approximate, encoders=encoders))

    @property
    def model(self) -> "Model":
        return self._current().model

    def search(
        self,
        *,
        k: int = 10,
        offset: int = 0,
        target: str | None = None,
        rerank: bool = True,
        rescore: bool = True,
        min_score: float | None = None,
        id: Id | None = None,
        source: str | None = None,
        labels: Strings = None,
        where: Strings = None,
        avoid: Strings = None,
        **query: Any,
    ) -> list[Hit]:
        """Returns the `k` nearest items to one query, best first. If there are none, a warning says why.

        Args:
            **query: `text=`, `image=`, `vector=`, or a modality by its name. A text alone also matches the
                items' own words. A text beside a picture, a vector or an `id` modifies it.
            k: How many hits to return.
            offset: How many to skip first. The first 1,000 are in one order, whatever `k` is.
            target: The modality searched. By default it is another than the query's, or on an index of a
                pretrained model the pictures.
            rerank: False orders by Hamming distance alone, with ties in the order of adding.
            rescore: False orders an index of embeddings by its codes, and reads no embedding of a hit.
            min_score: The least cosine of a hit, on an index of embeddings.
            id: An item of the index, as the query.
            source: The modality of the query, or the one whose code stands for the `id`.
            labels: Labels that an item must all have. "Shoes|Bags" takes either.
            where: Conditions that an item's fields must all meet, such as "price<50".
            avoid: Words to steer away from. An item whose own text has them is left out.
        """
        answers = self._ask_by_keywords(
            None if id is None else [id],
            query,
            k=k,
            offset=offset,
            source=source,
            target=target,
            rerank=rerank,
            rescore=rescore,
            min_score=min_score,
            labels=labels,
            where=where,
            avoid=avoid,
        )
        if len(answers) != 1:
            raise RdcmhError(f"A search takes one query, and was given {len(answers)}. Use `search_many`.")
        log_notes(answers)
        return answers[0].hits

    def search_many(
        self,
        *,
        k: int = 10,
        offset: int = 0,
        target: str | None = None,
        rerank: bool = True,
        rescore: bool = True,
        min_score: float | None = None,
        id: Iterable[Id] | None = None,
        source: str | None = None,
        labels: Strings = None,
        where: Strings = None,
        avoid: Strings = None,
        **queries: Any,
    ) -> list[list[Hit]]:
        """Does what `search` does for a list of queries in one modality, or of ids. It uses every core."""
        answers = self._ask_by_keywords(
            None if id is None else as_ids(id),
            queries,
            k=k,
            offset=offset,
            source=source,
            target=target,
            rerank=rerank,
            rescore=rescore,
            min_score=min_score,
            labels=labels,
            where=where,
            avoid=avoid,
        )
        log_notes(answers)
        return [answer.hits for answer in answers]

    def ask(self, queries: Sequence[Query], options: Options | None = None) -> list[Answer]:
        """Returns each query's hits, with the modality that was searched and a note. It logs nothing."""
        return self._current.read(lambda searcher: searcher.ask(queries, options or Options()))

    def recall(self, *, k: int = 10, target: str | None = None, **queries: Any) -> "Recall":
        """Measures how many of exact float search's first `k` each way of searching finds, and its costs.

        The queries are as `search_many` takes them, such as `vector=` or `text=`. Without any, a sample of
        the index's own items stands in. The index must keep its embeddings.
        """
        from rdcmh_jax.search.query.recall import measure_recall

        asked, options = None, Options(k, target=target)
        if any(values is not None for values in queries.values()):
            kinds = self._current().manifest.modalities
            asked, options = read_keywords(kinds, None, queries, {"k": k, "target": target})
        return self._current.read(lambda searcher: measure_recall(searcher, asked, options))

    def browse(
        self,
        offset: int = 0,
        limit: int = 24,
        *,
        labels: Strings = None,
        where: Strings = None,
        sort: str | None = None,
    ) -> Page:
        """Returns a page of the items that pass a filter, with their total.

        They are in the order of adding, or in that of the field `sort`. "-taken" is newest first.
        """
        check_count("offset", offset, 0)
        check_count("limit", limit, 0)
        page, wanted = slice(int(offset), int(offset) + int(limit)), make_filter(labels, where)
        return self._read(
            lambda connection, snapshot: listing.browse(connection, snapshot, page, wanted, sort)
        )

    def counts(
        self, *, labels: Strings = None, where: Strings = None, ids: Iterable[Id] | None = None
    ) -> Counts:
        """Counts the labels and months of the items that pass a filter, or of those among `ids`."""
        wanted, names = make_filter(labels, where), None if ids is None else as_ids(ids)
        return self._read(lambda connection, snapshot: listing.count(connection, snapshot, wanted, names))

    def item(self, id: Id) -> Item:
        """Returns what the index holds of an item, or raises `NoSuchItem`."""

        def read(connection: Connection, snapshot: Snapshot) -> Item:
            return as_item(rows.read_items(connection, [listing.find_row(connection, snapshot, id)])[0])

        return self._read(read)

    def modalities_of(self, id: Id) -> list[str]:
        """Returns the modalities in which an item has a code."""

        def read(connection: Connection, snapshot: Snapshot) -> list[str]:
            row, names = listing.find_row(connection, snapshot, id), snapshot.manifest.modalities
            return [name for name in names if snapshot.code(connection, name, row) is not None]

        return self._read(read)

    def thumbnail(self, id: Id) -> bytes | None:
        """Returns an item's picture as a small JPEG, or None if the index has none with this id."""
        return self._read(lambda connection, _: rows.read_thumbnail(connection, as_id(id)))

    def describe(self) -> Description:
        """Returns the index's size, method, modalities and fields, and a revision that changes with it."""
        return self._current.read(Searcher.describe)

    def warm_up(self, batch: int = 16) -> None:
        """Loads and compiles all that searches of up to `batch` queries need, so that the first is quick."""
        self._current.read(lambda searcher: searcher.warm_up(batch))

    def codes(self, modality: str) -> tuple[list[str], np.ndarray]:
        """Returns the ids of the items that have this modality, and their codes as `Model.encode` does."""

        def read(connection: Connection, snapshot: Snapshot) -> tuple[list[str], np.ndarray]:
            ids, parts = [], [np.zeros((0, snapshot.manifest.code_bytes), np.uint8)]
            for numbers, codes in rows.read_codes(connection, self._current().modality(modality)):
                ids += [item["id"] for item in rows.read_items(connection, numbers.tolist())]
                parts.append(codes)
            return ids, np.concatenate(parts)

        return self._read(read)

    def duplicates(self) -> list[list[str]]:
        """Returns the groups of ids whose pictures are the same photo, saved again or resized.

        The largest group comes first. Crops, edits and the other frames of a burst are not copies.
        """
        from rdcmh_jax.search.duplicates import find_duplicates

        searcher = self._current()
        if "image" not in searcher.model.modalities.values():
            raise RdcmhError(f"{self._current.folder} holds no pictures, and only pictures are compared.")
        with searcher.database.reading() as connection:
            return find_duplicates(connection)

    def close(self) -> None:
        """Frees the open files. They are also freed when the index is garbage-collected."""
        self._current.last.database.close()

    def _read(self, reader: Callable[[Connection, Snapshot], T]) -> T:
        """Calls `reader` inside one transaction."""

        def read(searcher: Searcher) -> T:
            with searcher.database.reading() as connection:
                return reader(connection, searcher.snapshot(connection))

        return self._current.read(read)

    def _ask_by_keywords(
        self, ids: Sequence[Id] | None, given: dict[str, Any], **options: Any
    ) -> list[Answer]:
        return self.ask(*read_keywords(self._current().manifest.modalities, ids, given, options))

    def __len__(self) -> int:
        with self._current().database.reading() as connection:
            return rows.count_items(connection)

    def __contains__(self, id: Id) -> bool:
        with self._current().database.reading() as connection:
            return bool(rows.find_rows(connection, [as_id(id)]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self._current.folder)!r})"
