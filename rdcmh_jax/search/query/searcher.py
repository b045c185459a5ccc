"""Searches over one build of an index, with its model and codes loaded on first use."""

import logging
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING, Any

import numpy as np

from rdcmh_jax.errors import RdcmhError, suggest
from rdcmh_jax.model.coders import Quantizer
from rdcmh_jax.search.query.answers import Answer, Options, answer
from rdcmh_jax.search.query.filters import Filter
from rdcmh_jax.search.query.queries import Query, QueryEncoder
from rdcmh_jax.search.query.snapshot import Snapshot
from rdcmh_jax.search.scan.nearest import HammingScan, Scan, TableScan
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.database import Database
from rdcmh_jax.search.store.folder import Manifest, write_lock
from rdcmh_jax.search.store.ids import as_id

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

logger = logging.getLogger(__name__)


class NoSuchItem(RdcmhError):
    pass


class Searcher:
    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        model: "Model | None" = None,
        *,
        approximate: bool = False,
        encoders: Mapping[str, Any] | None = None,
    ) -> None:
        if approximate and manifest.quantized:
            raise RdcmhError(f"Approximate search is for binary codes, and {manifest.method} is a quantizer.")
        self.folder, self.manifest = folder, manifest
        self.database = Database(folder / manifest.data)
        self.encoder = QueryEncoder(folder, manifest, model, encoders)
        self._approximate = approximate
        self._snapshot: Snapshot | None = None
        self._words_tried_at: int | None = None
        self._lock = threading.Lock()

    @property
    def model(self) -> "Model":
        return self.encoder.model

    def modality(self, name: str) -> str:
        if name not in self.manifest.modalities:
            raise RdcmhError(f"The index has no modality {name!r}. {suggest(name, self.manifest.modalities)}")
        return name

    def source_for(self, kind: str, source: str | None = None, width: int = 0) -> str:
        """The modality that takes a query of this kind. A vector's width may tell which."""
        kinds: Mapping[str, str] = self.manifest.modalities
        names = [name for name in ([self.modality(source)] if source else kinds) if kinds[name] == kind]
        if not names:
            takes = {"text": "words", "image": "a picture", "features": "a feature vector"}
            offers = ", ".join(f"{takes[each]} for {name}" for name, each in kinds.items())
            raise RdcmhError(f"This search cannot take {takes[kind]}. Give an item's id, or {offers}.")
        if kind == "features" and len(names) > 1:
            widths = {name: self.encoder.width(name) for name in names}
            names = [name for name in names if widths[name] == width]
            if len(names) != 1:
                listed = ", ".join(f"{name} takes {each}" for name, each in widths.items())
                way_out = " Name one as the source." if names else ""
                raise RdcmhError(f"The vector has {width} numbers: {listed}.{way_out}")
        return names[0]

    def by_values(self, source: str, values: Any, options: Options) -> list[Answer]:
        """An answer for each of `values`, which are as `Model.encode` takes them."""
        self._check_target(options)
        queries = self.encoder.encode(source, values)
        if options.rerank and self.manifest.modalities[source] == "text":
            self.update_words()
        with self.database.reading() as connection:
            return answer(connection, self.snapshot(connection), queries, source, options)

    def by_ids(self, names: Iterable[Any], source: str | None, options: Options) -> list[Answer]:
        """From each item's stored code. Within one modality, the item itself is left out."""
        self._check_target(options)
        ids, options = (
            [as_id(name) for name in names],
            Options(options.k, options.target, False, options.filter),
        )
        choices = [self.modality(source)] if source else list(self.manifest.modalities)
        choices.sort(key=lambda each: each == options.target)
        by_source: dict[str, dict[str, Query]] = {}
        answers: dict[str, Answer] = {}
        with self.database.reading() as connection:
            snapshot, found = self.snapshot(connection), rows.find_rows(connection, ids)
            for name in ids:
                if (row := found.get(name)) is None:
                    empty = "" if snapshot.items else " It is empty."
                    raise NoSuchItem(f"The index has no item with the id {name!r}.{empty}")
                for choice in choices:
                    if (code := rows.read_code(connection, choice, row)) is not None:
                        by_source.setdefault(choice, {})[name] = Query(self._decode(code), row=row)
                        break
                else:
                    lacks = f"{source} code. Choose another source" if source else "code. Type its words"
                    raise RdcmhError(f"The item {name!r} has no {lacks}.")
            for choice, queries in by_source.items():
                each = answer(connection, snapshot, list(queries.values()), choice, options)
                answers.update(zip(queries, each, strict=True))
        return [answers[name] for name in ids]

    def browse(self, offset: int, limit: int, wanted: Filter | None) -> tuple[list[dict[str, Any]], int, str]:
        """A page of the items that pass, in the index's order; how many pass; and a note on the filter."""
        with self.database.reading() as connection:
            snapshot = self.snapshot(connection)
            if wanted is None or not snapshot.items:
                return (
                    rows.read_items(connection, rows.page_of_rows(connection, offset, limit)),
                    snapshot.items,
                    "",
                )
            selection = snapshot.select(connection, wanted)
            passing = np.flatnonzero(selection.passes)
            page = rows.read_items(connection, passing[offset : offset + limit].tolist())
            return page, len(passing), " ".join(selection.notes)

    def snapshot(self, connection: Connection) -> Snapshot:
        """The index as this transaction sees it."""
        revision = rows.revision(connection)
        with self._lock:
            if self._snapshot is None or self._snapshot.revision != revision:
                self._snapshot = Snapshot(connection, self.manifest, self._make_scan)
            return self._snapshot

    def update_words(self) -> None:
        """Catches up with what an earlier release wrote, if the index can be written to now."""
        with self.database.reading() as connection:
            snapshot = self.snapshot(connection)
        if not snapshot.has_words and self._words_tried_at != snapshot.revision:
            self._words_tried_at = snapshot.revision
            # Every write brings the table of words up to date.
            with suppress(RdcmhError), write_lock(self.folder, wait=False), self.database.writing():
                logger.info("Adding the items' words to the index, which an earlier release wrote.")

    def _check_target(self, options: Options) -> None:
        if options.target:
            self.modality(options.target)

    def _make_scan(self, modality: str, codes: np.ndarray) -> Scan:
        if self.manifest.quantized and isinstance(coder := self.model.coder, Quantizer):
            return TableScan(codes, coder.codebooks)
        name = f"clusters-{list(self.manifest.modalities).index(modality)}.npz"
        return HammingScan(codes, approximate=self._approximate, path=self.folder / self.manifest.data / name)

    def _decode(self, code: np.ndarray) -> np.ndarray:
        """Outputs that a stored code stands for. Binary codes need no model."""
        if self.manifest.quantized:
            return self.model.coder.decode(code[None])[0]
        return np.unpackbits(code, count=self.manifest.bits)
