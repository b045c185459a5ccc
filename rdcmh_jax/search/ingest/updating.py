"""Brings an index in line with a collection, inside one transaction, encoding only what has changed."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from rdcmh_jax.data.images.references import Images, Reference
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.progress import progress_bar
from rdcmh_jax.search.ingest.digests import input_digests, picture_digests, short, text_digest
from rdcmh_jax.search.ingest.encoding import Encoded, Encoder, Shard
from rdcmh_jax.search.ingest.entries import Entry, Tally, as_batch
from rdcmh_jax.search.ingest.items import Items, PictureName
from rdcmh_jax.search.ingest.naming import Namer, with_earlier_file_field
from rdcmh_jax.search.ingest.sources import Collection
from rdcmh_jax.search.store import origins, rows
from rdcmh_jax.search.store.folder import Manifest
from rdcmh_jax.search.store.origins import Origin, Seen, Stored
from rdcmh_jax.search.store.writing import Written

_KEEP_BOTH = "To keep both, give both folders at once: `data.paths` FIRST SECOND."


@dataclass
class _Change(Entry):
    """An entry, the item that it replaces, and where its picture is. One that is `done` needs no writing."""

    stored: Stored | None = None
    file: str | None = None
    stamp: str | None = None
    named_by_file: bool = False
    done: bool = False


class Update:
    """With `sync`, the items that the collection lacks are removed."""

    def __init__(
        self,
        connection: Connection,
        manifest: Manifest,
        collection: Collection,
        source: int,
        *,
        sync: bool,
    ) -> None:
        self._connection, self._modalities, self._collection = (
            connection,
            list(manifest.modalities),
            collection,
        )
        self._manifest = manifest
        self._source, self._sync = source, sync
        self._was_empty = not rows.count_items(connection)
        self._seen, self._tally = Seen(connection), Tally()
        self._namer = Namer(connection, self._seen, self._tally, collection.is_listed)
        self._met_unrecorded = False
        self.written = Written()
        self.has_written = False

    def run(self, encoder: Encoder) -> Written:
        had = rows.count_codes(self._connection)
        waiting: deque[tuple[list[_Change], dict[str, list[int]]]] = deque()

        def shards() -> Iterator[Shard]:
            for items in self._collection.shards:
                waiting.append(self._plan(items))
                yield {name: items.parts[name].of(places) for name, places in waiting[-1][1].items()}

        total: Any = self._collection.total
        with progress_bar("indexing", total) as bar, closing(encoder(shards())) as results:
            for encoded in results:
                changes, places = waiting.popleft()
                self._write(changes, places, encoded)
                bar.update(len(changes))
        if self._sync:
            self._remove_others()
        elif not self._was_empty:
            self._note_those_gone()
        self._tally.report()
        self._check_result(had)
        self.written.total = rows.count_items(self._connection)
        return self.written

    def _plan(self, items: Items) -> tuple[list[_Change], dict[str, list[int]]]:
        """A change for each item, and by modality the places of those to encode."""
        digests = {name: input_digests(part) for name, part in items.parts.items()}
        pictures = {
            name: dict(zip(owners.tolist(), values.references, strict=True))
            for name, (values, owners) in items.parts.items()
            if isinstance(values, Images)
        }
        changes, places = [], dict[str, list[int]]()
        for place, (name, details) in enumerate(zip(items.ids, items.details, strict=True)):
            own = {each: found[place] for each, found in pictures.items() if place in found}
            change = self._identify(name, details, items.names[place] if items.names else None, own)
            change.digests = {each: found[place] for each, found in digests.items() if place in found}
            changes.append(change)
            for each in () if change.done else self._compare(change, own):
                places.setdefault(each, []).append(place)
        return changes, places

    def _identify(
        self,
        name: str,
        details: dict[str, Any],
        picture_name: PictureName | None,
        pictures: dict[str, Reference],
    ) -> _Change:
        picture = next(iter(pictures.values()), None)
        file, stamp = origins.file_of(picture), origins.stamp_of(picture)
        if picture_name:
            name, stored = self._namer.identify(name, picture_name, picture)
            if stored and picture_name.root:
                details = with_earlier_file_field(details, stored, file or "")
        elif stored := None if self._was_empty else origins.by_id(self._connection, name):
            name = stored.id
        change = _Change(
            name, details, stored=stored, file=file, stamp=stamp, named_by_file=bool(picture_name)
        )
        if not self._seen.add(name, file):
            self._tally.count("Skipped, having the id of an earlier item", name)
            change.done = True
        return change

    def _compare(self, change: _Change, pictures: dict[str, Reference]) -> list[str]:
        """Gives the change the stored codes that still hold, and returns the modalities left to encode."""
        stored, inputs = change.stored, [*pictures, *change.digests]
        if stored is None:
            donor = self._renamed(change, pictures)
            if donor is None:
                return inputs
            self._reuse(change, donor, inputs, pictures)
            return []
        if not self._read_digests(change, stored, pictures):
            self._tally.count("Left as it was, since its picture cannot be read now", change.id)
            self.written.unchanged += 1
            change.done = True
            return []
        same = [name for name in inputs if self._is_same(change, stored, name, pictures)]
        had = stored.origin.digests if stored.origin else self._codes_of(stored)
        is_same_item = len(same) == len(inputs) and set(had) <= set(inputs)
        if not self._sync:
            self._check_replacement(change, stored, is_same_item, set(pictures) <= set(same))
        if is_same_item:
            self._keep(change, stored)
            return []
        self._reuse(change, stored, same, pictures)
        return [name for name in inputs if name not in same]

    def _read_digests(self, change: _Change, stored: Stored | None, pictures: dict[str, Reference]) -> bool:
        """Whether the pictures could be read. One whose stamp is as it was is not."""
        origin = stored and stored.origin
        for number, (name, picture) in enumerate(pictures.items()):
            is_untouched = (
                origin and change.stamp and (origin.file, origin.stamp) == (change.file, change.stamp)
            )
            if origin and is_untouched and number == 0 and name in origin.digests:
                change.digests[name] = origin.digests[name]
            elif digest := picture_digests(Images([picture]))[0]:
                change.digests[name] = short(digest)
            else:
                return False
        return True

    def _renamed(self, change: _Change, pictures: dict[str, Reference]) -> Stored | None:
        """An item with the same content, as that of a picture which has been renamed or moved has."""
        if self._was_empty or not change.stamp or not origins.may_be_renamed(self._connection, change.stamp):
            return None
        if not self._read_digests(change, None, pictures):
            return None
        return origins.by_digests(self._connection, change.digests)

    def _is_same(self, change: _Change, stored: Stored, name: str, pictures: dict[str, Reference]) -> bool:
        if stored.origin:
            return stored.origin.digests.get(name) == change.digests[name]
        self._met_unrecorded = True
        if name in pictures:
            return len(pictures) == 1 and self._namer.has_same_thumbnail(stored, pictures[name])
        text = stored.details.get("text", "")
        return bool(text) and change.digests[name] == text_digest([text])

    def _check_replacement(self, change: _Change, stored: Stored, is_same: bool, same_picture: bool) -> None:
        if self._collection.ids_are_row_numbers and (change.id.isdecimal() or not is_same):
            raise RdcmhError(
                f"{self._collection.name} has no ids, and its row numbers would replace other items, such as "
                f"{change.id!r}. Name a column, variable or file of ids with `data.id`, or make the index "
                "match this source alone with `sync=True`."
            )
        if change.named_by_file and not same_picture and stored.details.get("has_thumbnail"):
            if stored.origin and stored.origin.file == change.file:
                self._tally.count("Replaced, as the file has changed", change.id, level=logging.INFO)
            else:
                self._tally.count("Replaced by a different picture with the same id", change.id, _KEEP_BOTH)

    def _keep(self, change: _Change, stored: Stored) -> None:
        """Keeps the item's codes and thumbnail where they are."""
        details = change.details | {key: True for key in ("has_thumbnail",) if key in stored.details}
        if details != stored.details:
            rows.write_details(self._connection, stored.row, stored.id, details)
            self.written.updated += 1
            self.has_written = True
        else:
            self.written.unchanged += 1
        if (origin := self._origin(change)) != stored.origin:
            origins.record(self._connection, [(stored.row, origin)])
            self.has_written = True
        change.done = True

    def _reuse(
        self, change: _Change, stored: Stored, names: list[str], pictures: dict[str, Reference]
    ) -> None:
        if names:
            change.codes = {name: code for name, code in self._codes_of(stored).items() if name in names}
        if any(name in pictures for name in names):
            change.thumbnail = rows.read_thumbnail(self._connection, stored.id)

    def _codes_of(self, stored: Stored) -> dict[str, bytes]:
        codes = {name: rows.read_code(self._connection, name, stored.row) for name in self._modalities}
        return {name: code.tobytes() for name, code in codes.items() if code is not None}

    def _origin(self, change: _Change) -> Origin:
        return Origin(self._source, change.digests, change.file, change.stamp, change.named_by_file)

    def _write(self, changes: list[_Change], places: dict[str, list[int]], encoded: Encoded) -> None:
        self._tally.receive(changes, places, encoded)
        self.written.encoded += len({place for each in places.values() for place in each})
        kept = []
        for change in changes:
            if change.done:
                continue
            if not change.can_be_found:
                self._tally.count_skipped(change)
                self._seen.discard(change.id)
                continue
            kept.append(change)
            if change.stored is None:
                self.written.added += 1
            elif change.stored.origin is None and self._is_as_stored(change, change.stored):
                self.written.unchanged += 1
            else:
                self.written.updated += 1
        if kept:
            batch = as_batch(kept)
            rows.write_batch(self._connection, self._manifest, batch)
            found = rows.find_rows(self._connection, batch.ids)
            origins.record(self._connection, ((found[each.id], self._origin(each)) for each in kept))
            self.has_written = True

    def _is_as_stored(self, change: _Change, stored: Stored) -> bool:
        thumbnail = rows.read_thumbnail(self._connection, stored.id) if change.thumbnail else None
        now = change.stored_details, change.codes, change.thumbnail
        return now == (stored.details, self._codes_of(stored), thumbnail)

    def _remove_others(self) -> None:
        for page in self._seen.others():
            gone = []
            for stored in page:
                if self._is_out_of_reach(stored):
                    self._tally.count("Left as it was, since its folder cannot be read now", stored.id)
                else:
                    gone.append(stored.row)
            rows.remove_rows(self._connection, self._manifest, gone)
            self.written.removed += len(gone)
            self.has_written |= bool(gone)

    def _is_out_of_reach(self, stored: Stored) -> bool:
        file = stored.origin and stored.origin.file
        try:
            if file and self._collection.covers(file):
                os.scandir(os.path.dirname(file)).close()
        except (FileNotFoundError, NotADirectoryError):  # unless by a link to a disk that is not mounted
            return any(folder.is_symlink() and not folder.exists() for folder in Path(file or "").parents)
        except OSError:
            return True
        return False

    def _note_those_gone(self) -> None:
        advice = "`sync=True`, in place of `add=True`, removes all that its source lacks."
        for page in self._seen.others():
            for stored in page:
                if stored.origin is None:
                    is_gone = self._met_unrecorded and "text" not in stored.details
                else:
                    file = stored.origin.file or ""
                    is_gone = stored.origin.source == self._source or self._collection.covers(file)
                if is_gone:
                    what = f"In the index, but not in {self._collection.name}"
                    self._tally.count(what, stored.id, advice, level=logging.INFO)

    def _check_result(self, had: dict[str, int]) -> None:
        name, now = self._collection.name, rows.count_codes(self._connection)
        if not self.written.stored or (not now and (self._was_empty or self._sync)):
            raise RdcmhError(
                f"No item of {name} can be encoded by this model. Check `data.text` and `data.images`."
            )
        if self._sync and (lost := sorted(had.keys() - now.keys())):
            raise RdcmhError(
                f"{name} gives no {lost[0]}, which {had[lost[0]]:,} items of the index have, so nothing was "
                "changed. Check that its disk is mounted, and `data.images` and `data.text`. "
                "To drop them, build the index again with `overwrite=True`."
            )
