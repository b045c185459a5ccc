"""The half of `Index` that reads: opening, searching and listing."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.query.answers import Answer, Hit, Options
from rdcmh_jax.search.query.current import CurrentBuild
from rdcmh_jax.search.query.filters import make_filter
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.ids import as_id, as_ids

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

logger = logging.getLogger(__name__)

Id = str | int


def log_notes(answers: Sequence[Answer]) -> None:
    """Each different note once, and as a warning where it explains an empty result."""
    numbers: dict[tuple[str, bool], list[int]] = {}
    for number, answer in enumerate(answers, start=1):
        if answer.note:
            numbers.setdefault((answer.note, bool(answer.hits)), []).append(number)
    for (note, has_hits), (first, *others) in numbers.items():
        which = (
            f"Query {first:,}{f' and {len(others):,} more' if others else ''}: " if len(answers) > 1 else ""
        )
        logger.log(logging.INFO if has_hits else logging.WARNING, "%s%s", which, note)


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
        """With `approximate`, a search of a large collection reads only the clusters nearest the query.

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
        target: str | None = None,
        rerank: bool = True,
        id: Id | None = None,
        source: str | None = None,
        labels: str | Iterable[str] | None = None,
        where: str | Iterable[str] | None = None,
        **query: Any,
    ) -> list[Hit]:
        """The `k` nearest items, best first, to one query: `text=`, `image=`, another modality, or `id=`.

        A text also matches the items' own words. With `rerank=False` the order is by Hamming distance
        alone, ties in the order of adding. `target` is the modality searched, by default another than the
        query's. `source` picks which of an `id`'s codes is the query. Only items that have all the `labels`
        and meet every condition of `where`, such as "price<50", are searched. If nothing is found, a
        warning says why.
        """
        options = Options(k, target, rerank, make_filter(labels, where))
        answers = self._answers(None if id is None else [id], source, query, options)
        if len(answers) != 1:
            raise RdcmhError(f"A search takes one query, and was given {len(answers)}. Use `search_many`.")
        log_notes(answers)
        return answers[0].hits

    def search_many(
        self,
        *,
        k: int = 10,
        target: str | None = None,
        rerank: bool = True,
        id: Iterable[Id] | None = None,
        source: str | None = None,
        labels: str | Iterable[str] | None = None,
        where: str | Iterable[str] | None = None,
        **queries: Any,
    ) -> list[list[Hit]]:
        """As `search`, for a list of queries in one modality, or of ids. It uses every core."""
        options = Options(k, target, rerank, make_filter(labels, where))
        answers = self._answers(None if id is None else as_ids(id), source, queries, options)
        log_notes(answers)
        return [answer.hits for answer in answers]

    def _answers(
        self, ids: Iterable[Id] | None, source: str | None, queries: dict[str, Any], options: Options
    ) -> list[Answer]:
        queries = {name: values for name, values in queries.items() if values is not None}
        if len(queries) + (ids is not None) != 1 or (queries and source):
            names = ", ".join(f"{name}=" for name in self._current().manifest.modalities)
            raise RdcmhError(f"Give one query: {names} or id=. Only id= takes a source.")
        if ids is not None:
            return self._current.read(lambda searcher: searcher.by_ids(ids, source, options))
        ((name, given),) = queries.items()
        values = list(given) if isinstance(given, Iterator) else given  # It may be read twice.
        return self._current.read(lambda searcher: searcher.by_values(name, values, options))

    def codes(self, modality: str) -> tuple[list[str], np.ndarray]:
        """The ids of the items that have this modality, and their codes as `Model.encode` gives them."""
        searcher = self._current()
        ids, parts = [], [np.zeros((0, searcher.manifest.code_bytes), np.uint8)]
        with searcher.database.reading() as connection:
            for numbers, codes in rows.read_codes(connection, searcher.modality(modality)):
                ids += [item["id"] for item in rows.read_items(connection, numbers.tolist())]
                parts.append(codes)
        return ids, np.concatenate(parts)

    def close(self) -> None:
        """Frees the open files. They are also freed when the index is garbage-collected."""
        self._current.last.database.close()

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
