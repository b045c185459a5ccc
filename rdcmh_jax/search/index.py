"""The public face of search: a folder of codes that can be added to and searched."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from rdcmh_jax.search.query.current import CurrentBuild
from rdcmh_jax.search.query.request import DEPTH, Options, Query
from rdcmh_jax.search.query.results import Counts, Hit, Item, NoSuchItem
from rdcmh_jax.search.reader import Id, Reader
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.folder import write_lock
from rdcmh_jax.search.store.ids import as_ids
from rdcmh_jax.search.store.writing import append, build

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

__all__ = ["DEPTH", "Counts", "Hit", "Index", "Item", "NoSuchItem", "Options", "Query"]


class Index(Reader):
    """Items' codes, ids and fields, with the model that made them. Get one from `create` or `open`.

    Every change is on disk when its call returns, and every call sees other processes' changes.
    Threads may share an index.
    """

    @classmethod
    def create(cls, folder: str | os.PathLike, model: "Model", *, overwrite: bool = False) -> Self:
        """An empty index in a new or empty folder. `overwrite` replaces an index, and nothing else."""
        build(Path(folder), model, [], overwrite=overwrite)
        return cls(CurrentBuild(Path(folder), model))

    def add(
        self,
        ids: Id | Iterable[Id],
        *,
        fields: Mapping[str, Any] | None = None,
        labels: Iterable[str | Iterable[str]] | None = None,
        **modalities: Any,
    ) -> int:
        """Adds all the items or, on an error, none. Returns how many were stored.

        Each modality is given by name, as `Model.encode` takes it, with None for an item that lacks its
        picture or text. `fields` maps a column's name to a value for each item, and `labels` has each
        item's names. An item whose id is already there is replaced whole, and keeps its place.
        """
        from rdcmh_jax.search.ingest.adding import encoded_batches

        searcher = self._current()
        batches = encoded_batches(searcher.model, ids, modalities, {} if fields is None else fields, labels)
        return append(searcher.folder, searcher.manifest.model_fingerprint, batches).stored

    def remove(self, ids: Id | Iterable[Id]) -> int:
        """Returns how many of the ids were there."""
        names = as_ids(ids)
        with write_lock(self._current().folder):
            searcher = self._current()
            with searcher.database.writing() as connection:
                found = list(set(rows.find_rows(connection, names).values()))
                rows.remove_rows(connection, searcher.manifest, found)
                return len(found)
