"""Compares a source's items with the stored ones, and decides what must be encoded."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from sqlite3 import Connection

from rdcmh_jax.data.images.references import Images, Reference
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest import merging
from rdcmh_jax.search.ingest.digests import input_digests, picture_digest, text_digest
from rdcmh_jax.search.ingest.entries import Entry, Tally
from rdcmh_jax.search.ingest.items import Collection, Items, PictureName
from rdcmh_jax.search.ingest.metadata import add_metadata
from rdcmh_jax.search.ingest.naming import Namer, with_earlier_file_field
from rdcmh_jax.search.ingest.reach import Reach
from rdcmh_jax.search.ingest.recorded import Source
from rdcmh_jax.search.store import embeddings, origins, rows
from rdcmh_jax.search.store.details import Details, of_path
from rdcmh_jax.search.store.folder import Manifest
from rdcmh_jax.search.store.origins import FROM_PYTHON, UNKNOWN, Seen, Stored

_KEEP_BOTH = "To keep both, give both folders at once: `data.paths` FIRST SECOND."
_UPDATE_INSTEAD = "`update=True` changes only a table's columns. A sync of the earlier source undoes this."
Pictures = dict[str, Reference]


@dataclass
class Findings:
    """What comparing one source with the index showed, for the checks that come before any removal.

    `given` and `lost` count, by modality, the items that have it and those that no longer do. `taken_over`
    counts, by other source, its items that this one lists with some of the same content.
    """

    matched: int = 0
    unrecorded: int = 0
    same_texts: int = 0
    changed_texts: int = 0
    cut_short: str = ""
    given: Counter[str] = field(default_factory=Counter)
    lost: Counter[str] = field(default_factory=Counter)
    taken_over: Counter[int] = field(default_factory=Counter)


@dataclass
class Context:
    """What all the sources of one update share. `others` are the recorded sources, by number."""

    connection: Connection
    manifest: Manifest
    seen: Seen
    tally: Tally
    reach: Reach
    others: dict[int, Source]
    sync: bool


class Planner:
    """Turns the shards of one source into entries."""

    def __init__(self, context: Context, collection: Collection, source: Source) -> None:
        self._context, self._collection, self._source = context, collection, source
        self._connection, self._tally = context.connection, context.tally
        self._was_empty = not rows.count_items(self._connection)
        self._namer = Namer(
            self._connection,
            context.seen,
            context.tally,
            collection.is_listed,
            lambda origin: context.sync and origin.source != source.number,
        )
        self._lacks_sidecars = any(each.startswith("sidecar") for each in collection.damage)
        self.findings = Findings()

    def plan(self, items: Items) -> tuple[list[Entry], dict[str, list[int]]]:
        """Returns an entry for each item, and by modality the places of those to encode."""
        digests = {name: input_digests(part) for name, part in items.parts.items()}
        pictures = {
            name: dict(zip(owners.tolist(), values.references, strict=True))
            for name, (values, owners) in items.parts.items()
            if isinstance(values, Images)
        }
        self.findings.given.update({name: len(part.owners) for name, part in items.parts.items()})
        entries, owned, places = [], [], dict[str, list[int]]()
        for place, (name, details) in enumerate(zip(items.ids, items.details, strict=True)):
            own = {each: found[place] for each, found in pictures.items() if place in found}
            entry = self._identify(name, details, items.names[place] if items.names else None, own)
            entry.digests = {each: found[place] for each, found in digests.items() if place in found}
            entries.append(entry)
            owned.append(own)
        if self._collection.is_folder:
            pairs = zip(entries, owned, strict=True)
            photos = [(entry, next(iter(own.values()))) for entry, own in pairs if own and not entry.done]
            add_metadata(photos, self._source, self._context.others.get(self._source.number))
        for place, (entry, own) in enumerate(zip(entries, owned, strict=True)):
            for each in () if entry.done else self._compare(entry, own):
                places.setdefault(each, []).append(place)
        return entries, places

    def keep_earlier(self, entry: Entry, stored: Stored, name: str) -> None:
        """Lets an entry keep the stored item's input in one modality, in place of its own."""
        origin = stored.origin
        entry.digests[name] = origin.digests.get(name, UNKNOWN) if origin else UNKNOWN
        if self._context.manifest.modalities[name] == "image":
            if origin:
                entry.file, entry.stamp = origin.file, origin.stamp
            if not self._collection.is_partial:
                entry.details = merging.with_stored_picture(entry.details, stored.details)

    def reuse(self, entry: Entry, stored: Stored, names: Iterable[str]) -> None:
        """Copies the stored item's codes, embeddings and thumbnail in these modalities to the entry."""
        manifest = self._context.manifest
        for name in names:
            if (code := rows.read_code(self._connection, name, stored.row)) is None:
                continue
            entry.codes[name] = code.tobytes()
            if manifest.has_embeddings:
                vector = embeddings.read(
                    self._connection, manifest, name, [stored.row], embeddings.STORED_TYPE
                )
                entry.embeddings[name] = vector.tobytes()
            if manifest.modalities[name] == "image":
                entry.thumbnail = rows.read_thumbnail(self._connection, stored.id)

    def coded_modalities(self, stored: Stored) -> list[str]:
        names = self._context.manifest.modalities
        return [name for name in names if rows.read_code(self._connection, name, stored.row) is not None]

    def _identify(
        self, name: str, details: Details, picture_name: PictureName | None, pictures: Pictures
    ) -> Entry:
        file = stamp = stored = None
        if pictures:
            picture = next(iter(pictures.values()))
            if file := origins.file_of(picture):
                self._context.reach.note(file)
                stamp, details = origins.stamp_of(picture), details | of_path(file)
        if picture_name and pictures:
            if listed := self._listed_by_another(file):
                return Entry(listed.id, details, done=True)
            name, stored = self._namer.identify(name, picture_name, picture)
            if stored and self._collection.is_folder:
                details = with_earlier_file_field(details, stored, file or "")
        elif stored := None if self._was_empty else origins.by_id(self._connection, name):
            name = stored.id
        entry = Entry(name, details, stored, file, stamp, named_by_file=bool(picture_name))
        if not self._context.seen.add(name, file):
            entry.done, entry.stored = True, None
            if stored and stored.origin and stored.origin.source != self._source.number:
                self.findings.matched += 1
            else:
                self._tally.count("Skipped, having the id of an earlier item", name)
        return entry

    def _listed_by_another(self, file: str | None) -> Stored | None:
        """Returns the item that an earlier source of this update made of the same file, if any."""
        if not (file and self._context.sync and self._context.others):
            return None
        stored = origins.named_after(self._connection, file)
        is_others = stored and stored.origin and stored.origin.source != self._source.number
        if stored and is_others and stored.id in self._context.seen:
            self.findings.matched += 1
            return stored
        return None

    def _compare(self, entry: Entry, pictures: Pictures) -> list[str]:
        """Gives the entry the stored results that still hold, and returns the modalities left to encode."""
        stored = entry.stored
        if stored is None:
            return self._plan_new(entry, pictures)
        self.findings.matched += 1
        self.findings.unrecorded += stored.origin is None
        had = list(stored.origin.digests) if stored.origin else self.coded_modalities(stored)
        if self._collection.is_partial:
            return self._plan_partial(entry, stored, had)
        if not self._collection.is_from_python:
            if self._lacks_sidecars and "text" in stored.details and "text" not in entry.details:
                self._tally.count(
                    "Left as it was, since its caption may be one that cannot be read", entry.id
                )
                entry.done, entry.stored = True, None
                return []
            entry.details = merging.with_edits(entry.details, stored.details)
            self._note_changes(entry, stored)
        unreadable = self._read_digests(entry, stored, pictures)
        held = [name for name in had if self._must_hold(entry, stored, name, name in unreadable)]
        for name in held:
            self.keep_earlier(entry, stored, name)
        inputs = list(dict.fromkeys([*pictures, *entry.digests]))
        same = [name for name in inputs if name in held or self._is_same(entry, stored, name, pictures)]
        is_same_item = len(same) == len(inputs) and set(had) <= set(inputs)
        self._check_replacement(entry, stored, is_same_item, set(pictures) <= set(same))
        if not (stored.origin and stored.origin.source == FROM_PYTHON):
            self.findings.lost.update(set(had) - set(inputs))
        if not (self._context.sync or self._collection.is_from_python):
            for name in sorted(set(had) - set(inputs)):
                self._tally.count(f"Replaced whole, by an item with no {name}", entry.id, _UPDATE_INSTEAD)
        if same and stored.origin and stored.origin.source != self._source.number:
            self.findings.taken_over[stored.origin.source] += 1
        return self._settle(entry, stored, same, inputs, is_same_item)

    def _settle(
        self, entry: Entry, stored: Stored, same: list[str], inputs: list[str], is_same: bool
    ) -> list[str]:
        if is_same:
            entry.details, entry.done = merging.with_stored_thumbnail(entry.details, stored.details), True
            return []
        self.reuse(entry, stored, same)
        return [name for name in inputs if name not in same]

    def _plan_new(self, entry: Entry, pictures: Pictures) -> list[str]:
        """Plans an item that the index lacks. A picture that was renamed or moved keeps its results."""
        if self._collection.is_partial:
            if self._collection.is_from_python:
                raise RdcmhError(f"The index has no item with the id {entry.id!r}. Nothing was changed.")
            self._tally.count("Skipped, as the index has no item with its id", entry.id)
            entry.done = True
            return []
        inputs = [*pictures, *entry.digests]
        if self._was_empty or not entry.stamp or not origins.may_be_renamed(self._connection, entry.stamp):
            return inputs
        if self._read_digests(entry, None, pictures):
            return inputs
        donor = origins.by_digests(self._connection, entry.digests)
        if donor is None or "coded_from_thumbnail" in donor.details:
            return inputs
        self.reuse(entry, donor, inputs)
        return []

    def _plan_partial(self, entry: Entry, stored: Stored, had: list[str]) -> list[str]:
        if stored.is_damaged:
            rows.read_items(self._connection, [stored.row])  # It raises the error that names the item.
        given = list(entry.digests)
        same = [name for name in given if self._is_same(entry, stored, name, {})]
        entry.details = merging.edited(stored.details, entry.details, self._collection.columns)
        entry.named_by_file = bool(stored.origin and stored.origin.named_by_file)
        for name in had:
            if name not in given:
                self.keep_earlier(entry, stored, name)
                same.append(name)
        return self._settle(entry, stored, same, list(entry.digests), len(same) == len(entry.digests))

    def _read_digests(self, entry: Entry, stored: Stored | None, pictures: Pictures) -> list[str]:
        """Fills in the pictures' digests, and returns the modalities of those that cannot be read.

        It skips a file whose size and times are unchanged.
        """
        origin, unreadable = stored.origin if stored else None, []
        is_untouched = origin and entry.stamp and (origin.file, origin.stamp) == (entry.file, entry.stamp)
        for number, (name, picture) in enumerate(pictures.items()):
            known = origin.digests.get(name) if origin and is_untouched and number == 0 else None
            if digest := known or picture_digest(picture):
                entry.digests[name] = digest
            else:
                unreadable.append(name)
        return unreadable

    def _must_hold(self, entry: Entry, stored: Stored, name: str, is_unreadable: bool) -> bool:
        """Returns whether the item keeps its stored picture, because the source's cannot be had now."""
        is_picture = self._context.manifest.modalities[name] == "image"
        if not is_picture or name in entry.digests or self._collection.is_from_python:
            return False
        origin = stored.origin
        if is_unreadable or (origin and origin.file and self._context.reach.is_out_of_reach(origin.file)):
            what = "Kept its picture, which cannot be read now"
        elif self._context.sync and (not origin or (origin.digests[name], origin.file) == (UNKNOWN, None)):
            what = "Kept its picture, which the source no longer gives"  # Nothing says where its file was.
        else:
            return False
        self._tally.count(what, entry.id)
        return True

    def _is_same(self, entry: Entry, stored: Stored, name: str, pictures: Pictures) -> bool:
        if stored.is_damaged or name not in entry.digests:
            return False
        if name in pictures and "coded_from_thumbnail" in stored.details:
            return False
        if stored.origin:
            return stored.origin.digests.get(name) == entry.digests[name]
        if name in pictures:
            return len(pictures) == 1 and self._namer.has_same_thumbnail(stored, pictures[name])
        text = stored.details.get("text", "")
        return bool(text) and entry.digests[name] == text_digest([text])

    def _note_changes(self, entry: Entry, stored: Stored) -> None:
        if text := stored.details.get("text"):
            self.findings.same_texts += text == entry.details.get("text")
            self.findings.changed_texts += text != entry.details.get("text")
        if self._collection.is_open_ended and merging.is_cut_short(entry.details, stored.details):
            self.findings.cut_short = entry.id

    def _check_replacement(self, entry: Entry, stored: Stored, is_same: bool, same_picture: bool) -> None:
        origin, sync = stored.origin, self._context.sync
        may_be_another = self._collection.ids_are_row_numbers and (entry.id.isdecimal() or not is_same)
        if may_be_another and (not sync or (origin and not is_same and self._is_anothers(origin.source))):
            raise RdcmhError(
                f"{self._collection.name} has no ids, and its row numbers would replace other items, such as "
                f"{entry.id!r}. Name a column, variable or file of ids with `data.id`"
                f"{'' if sync else ', or follow changes to the same file with `sync=True`'}."
            )
        if not sync and entry.named_by_file and not same_picture and stored.details.get("has_thumbnail"):
            if origin and origin.file == entry.file:
                self._tally.count("Replaced, as the file has changed", entry.id, level=logging.INFO)
            else:
                self._tally.count("Replaced by a different picture with the same id", entry.id, _KEEP_BOTH)

    def _is_anothers(self, number: int) -> bool:
        other = self._context.others.get(number)
        return number != self._source.number and not (other and other.is_replaced_by(self._source))
