"""The public face of search: a folder of codes that can be added to and searched."""

import logging
import os
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search import rows
from rdcmh_jax.search.folder import MANIFEST, read_manifest, write_lock
from rdcmh_jax.search.ids import as_id, as_ids
from rdcmh_jax.search.searcher import Hit, NoKnownWord, Searcher
from rdcmh_jax.search.writing import append, build

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

__all__ = ["Hit", "Index"]

logger = logging.getLogger(__name__)

Id = str | int


class CurrentBuild:
    """Gives the searcher of whichever build the folder holds now."""

    def __init__(self, folder: Path, model: "Model | None" = None, *, approximate: bool = False) -> None:
        self.folder = folder.absolute()
        self._approximate = approximate
        self._lock = threading.Lock()
        self._stamp = self._manifest_stamp()
        self.last = Searcher(self.folder, read_manifest(folder), model, approximate=approximate)
        with self.last.database.reading() as connection:
            rows.revision(connection)  # A damaged file is reported now, not at the first search.

    def __call__(self) -> Searcher:
        with self._lock:
            if (stamp := self._manifest_stamp()) != self._stamp:
                manifest = read_manifest(self.folder)
                same_model = manifest.model_fingerprint == self.last.manifest.model_fingerprint
                model = self.last.loaded_model if same_model else None
                self.last = Searcher(self.folder, manifest, model, approximate=self._approximate)
                self._stamp = stamp
            return self.last

    def _manifest_stamp(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self.folder / MANIFEST)
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns


class Index:
    """Items' codes, ids and fields, with the model that made them. Get one from `create` or `open`.

    Every change is on disk when its call returns, and every call sees other processes' changes.
    Threads may share an index.
    """

    def __init__(self, current: CurrentBuild) -> None:
        self._current = current

    @classmethod
    def create(cls, folder: str | os.PathLike, model: "Model", *, overwrite: bool = False) -> Self:
        """An empty index in a new or empty folder. `overwrite` replaces an index, and nothing else."""
        build(Path(folder), model, [], overwrite=overwrite)
        return cls(CurrentBuild(Path(folder), model))

    @classmethod
    def open(cls, folder: str | os.PathLike, *, approximate: bool = False) -> Self:
        """`approximate` clusters large collections at the first search, and then reads only near clusters."""
        return cls(CurrentBuild(Path(folder), approximate=approximate))

    @property
    def model(self) -> "Model":
        return self._current().model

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
        from rdcmh_jax.search.items import checked_items, encode_items

        searcher = self._current()
        items = checked_items(searcher.model, ids, modalities, {} if fields is None else fields, labels)
        batches = encode_items(searcher.model, items)
        return append(searcher.folder, searcher.manifest.model_fingerprint, batches).stored

    def remove(self, ids: Id | Iterable[Id]) -> int:
        """Returns how many of the ids were there."""
        names = as_ids(ids)
        with write_lock(self._current().folder):
            searcher = self._current()
            with searcher.database.writing() as connection:
                return rows.remove_items(connection, names, list(searcher.manifest.modalities))

    def search(
        self,
        *,
        k: int = 10,
        target: str | None = None,
        rerank: bool = True,
        id: Id | None = None,
        source: str | None = None,
        **query: Any,
    ) -> list[Hit]:
        """The `k` nearest items, best first, to one query: `text=`, `image=`, another modality, or `id=`.

        `target` is the modality searched, by default another than the query's. `source` picks which of
        an `id`'s codes is the query. With `rerank=False` the order is by Hamming distance, ties in the
        order of adding. A text with no known word logs a warning and finds nothing.
        """
        searcher = self._current()
        query = {name: value for name, value in query.items() if value is not None}
        if len(query) + (id is not None) != 1 or (query and source):
            names = ", ".join(f"{name}=" for name in searcher.manifest.modalities)
            raise RdcmhError(f"Give one query: {names} or id=. Only id= takes a source.")
        if id is not None:
            return searcher.by_id(id, k, source, target)
        ((name, value),) = query.items()
        try:
            hits = searcher.by_value(name, value, k, target, rerank)
        except NoKnownWord as error:
            logger.warning("%s", error)
            return []
        if note := searcher.note_on(name, value):
            logger.info("%s", note)
        return hits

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
        return f"Index({str(self._current.folder)!r})"
