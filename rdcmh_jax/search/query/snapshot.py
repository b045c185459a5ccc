"""What searches keep in memory of one revision of an index. Each part is loaded at its first use."""

import sqlite3
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from rdcmh_jax.search.query.filters import Columns, Filter
from rdcmh_jax.search.query.matching import Matches, match
from rdcmh_jax.search.scan.nearest import Scan
from rdcmh_jax.search.store import rows, words
from rdcmh_jax.search.store.folder import Manifest

FILTERS_KEPT = 4


class Codes(NamedTuple):
    """`scan` holds a code for each of the ascending `rows`."""

    rows: np.ndarray
    scan: Scan


@dataclass(frozen=True)
class Selection:
    """Whether each row `passes` a filter, with `codes` for those that do, by modality."""

    passes: np.ndarray
    notes: list[str]
    codes: dict[str, Codes]


class Snapshot:
    """Every method takes a connection whose transaction sees this `revision`."""

    def __init__(
        self, connection: Connection, manifest: Manifest, make_scan: Callable[[str, np.ndarray], Scan]
    ) -> None:
        self.revision = rows.revision(connection)
        self.items, self.counts = rows.count_items(connection), rows.count_codes(connection)
        self.has_words = words.is_current(connection)
        self.modalities, self.bits = list(manifest.modalities), manifest.bits
        self._code_bytes, self._make_scan = manifest.code_bytes, make_scan
        self._codes: dict[str, Codes] = {}
        self._columns = Columns()
        self._selections: dict[Filter, Selection] = {}
        self._copied_words: Connection | None = None
        self._codes_lock, self._filter_lock, self._words_lock = (threading.Lock() for _ in range(3))

    def codes(self, connection: Connection, modality: str, selection: Selection | None = None) -> Codes:
        with self._codes_lock:
            if modality not in self._codes:
                self._codes[modality] = self._read_codes(connection, modality)
            whole = self._codes[modality]
        if selection is None:
            return whole
        if modality not in selection.codes:
            places = np.flatnonzero(selection.passes[whole.rows])
            selection.codes[modality] = Codes(whole.rows[places], whole.scan.subset(places))
        return selection.codes[modality]

    def select(self, connection: Connection, wanted: Filter) -> Selection:
        with self._filter_lock:
            found = self._selections.pop(wanted, None) or Selection(
                *self._columns.passing(connection, wanted), {}
            )
            self._selections[wanted] = found
            if len(self._selections) > FILTERS_KEPT:
                del self._selections[next(iter(self._selections))]
            return found

    def match(self, connection: Connection, text: str) -> Matches:
        """Where the index's own table of words is behind its items, a temporary one stands in."""
        if self.has_words:
            return match(connection, text, self.items)
        with self._words_lock:
            if self._copied_words is None:
                copy = sqlite3.connect(":memory:", check_same_thread=False)
                words.copy_words(connection, copy)
                copy.commit()
                weakref.finalize(self, copy.close)
                self._copied_words = copy
            return match(self._copied_words, text, self.items)

    def _read_codes(self, connection: Connection, modality: str) -> Codes:
        count = self.counts.get(modality, 0)
        numbers, codes = np.empty(count, np.uint32), np.empty((count, self._code_bytes), np.uint8)
        end = 0
        for block_rows, block_codes in rows.read_codes(connection, modality):
            start, end = end, end + len(block_rows)
            numbers[start:end], codes[start:end] = block_rows, block_codes
        return Codes(numbers, self._make_scan(modality, codes))
