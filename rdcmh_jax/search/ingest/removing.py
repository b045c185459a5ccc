"""What a sync removes: only items that came from its own sources, and none if a source looks damaged."""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest.items import Collection
from rdcmh_jax.search.ingest.naming import file_field
from rdcmh_jax.search.ingest.planning import Context, Findings
from rdcmh_jax.search.ingest.recorded import Source
from rdcmh_jax.search.ingest.updating import Update
from rdcmh_jax.search.store.origins import Stored

_FEW_ITEMS = 10
_UNRECORDED = "Kept, as it came from Python or from release 0.1, which record no source"


class Reading(NamedTuple):
    """A source as it was recorded before this update, its collection, and what comparing them showed."""

    source: Source
    collection: Collection
    findings: Findings


def check_columns(reading: Reading, given: Mapping[str, Any], *, sync: bool) -> None:
    """Refuses a source that has lost a whole modality, or whose ids or texts all come from another column.

    The last two are for sources whose columns an earlier release did not record.
    """
    source, collection, found = reading
    for name, count in found.lost.items() if sync else ():
        if not found.given[name]:
            raise RdcmhError(
                f"{collection.name} gives no {name}, which {count:,} items of the index have, so nothing was "
                "changed. Check that its disk is mounted, and `data.images` and `data.text`. To change only "
                "some columns, use `update=True`. To drop them, build the index again with `overwrite=True`."
            )
    if source.columns is not None or not collection.all_columns or not (source.items or found.unrecorded):
        return
    if source.items > 1 and not found.matched and not source.config.id and "id" not in given:
        role = "id"
    elif found.changed_texts > 1 and not found.same_texts and not source.config.text:
        role = "text"
    else:
        return
    raise RdcmhError(
        f"Every {role} in {collection.name} differs from the index's, as if the table had lost that column, "
        f"so nothing was changed. Restore the column, or name the right one with `data.{role}`."
    )


def remove_missing(update: Update, readings: Sequence[Reading]) -> None:
    """Removes the items that came from these sources, and that none of them lists any more."""
    context, owners = update.context, _Owners(update.context, readings)
    removed = Counter[int]()
    for page in context.seen.others():
        gone = []
        for stored in page:
            if (reading := owners.of(stored)) is None:
                owners.note_kept(stored)
            elif _may_be_listed_again(context, stored, reading):
                context.tally.count("Left as it was, since its folder cannot be read now", stored.id)
            else:
                gone.append(stored)
                removed[reading.source.number] += 1
        update.remove(gone)
    for reading in readings:
        if count := removed[reading.source.number]:
            _refuse_damage(reading, count)


def note_missing(context: Context, reading: Reading) -> None:
    """Tells an add about the items that a sync would have removed."""
    if not (reading.source.items or reading.findings.matched):
        return
    owners = _Owners(context, [reading])
    for page in context.seen.others():
        for stored in page:
            if owners.of(stored):
                advice = "`sync=True`, in place of `add=True`, removes them."
                what = f"In the index, but not in {reading.collection.name}"
                context.tally.count(what, stored.id, advice, level=logging.INFO)


class _Owners:
    """Finds the source of this update, if any, that an unlisted item came from."""

    def __init__(self, context: Context, readings: Sequence[Reading]) -> None:
        self._context, self._readings = context, readings
        self._by_number = {reading.source.number: reading for reading in readings}
        for reading in readings:
            for number, other in context.others.items():
                # A source that has moved lists most of its items again, with the same content.
                has_moved = other.is_gone and 2 * reading.findings.taken_over[number] >= max(other.items, 1)
                if has_moved or other.is_inside(reading.source):
                    self._by_number.setdefault(number, reading)
        self._of_unrecorded = self._folder_of_release_0_1()

    def of(self, stored: Stored) -> Reading | None:
        if (origin := stored.origin) is None:
            return self._of_unrecorded if file_field(stored) else None
        if origin.source in self._by_number:
            return self._by_number[origin.source]
        # The item came from a larger source, and its file lay in the part that this update reads.
        other = self._context.others.get(origin.source)
        if other and origin.named_by_file and origin.file and not os.path.exists(origin.file):
            inside = (each for each in self._readings if each.source.is_inside(other))
            return next((each for each in inside if each.source.covers(origin.file)), None)
        return None

    def note_kept(self, stored: Stored) -> None:
        """Explains an item that stays where the user may expect it to go."""
        tally, advice = self._context.tally, "`rdcmh remove` removes items by id."
        if stored.origin is None:
            if any(reading.findings.unrecorded for reading in self._readings):
                tally.count(_UNRECORDED, stored.id, advice, level=logging.INFO)
            return
        other = self._context.others.get(stored.origin.source)
        if other and any(reading.findings.taken_over[other.number] for reading in self._readings):
            tally.count(f"Kept, as it came from another source ({other.name})", stored.id, advice)

    def _folder_of_release_0_1(self) -> Reading | None:
        """Returns the reading of the folder that an index with no recorded source was evidently built from.

        Its items have a `file` field that their id was made from, and the folder still holds most of them.
        """
        reading = self._readings[0]
        if self._context.others or not (reading.collection.is_folder and reading.findings.unrecorded):
            return None
        pages = self._context.seen.others()
        missing = sum(bool(not each.origin and file_field(each)) for page in pages for each in page)
        return reading if missing < reading.findings.unrecorded else None


def _may_be_listed_again(context: Context, stored: Stored, reading: Reading) -> bool:
    """Returns whether an item may be unlisted only because its picture is out of reach.

    A table lists a row that has a text whether or not it finds the picture.
    """
    if stored.origin is None:
        files = [os.path.join(root, file_field(stored)) for root in reading.source.paths]
    elif stored.origin.file and (reading.collection.is_folder or "text" not in stored.details):
        files = [stored.origin.file]
    else:
        files = []
    return any(map(context.reach.is_out_of_reach, files))


def _refuse_damage(reading: Reading, removed: int) -> None:
    source, collection, found = reading
    damage = [each for each in collection.damage if not each.startswith("sidecar")]
    is_most = removed > max(found.matched, _FEW_ITEMS)
    if damage and (collection.amount_of_damage > source.damage or collection.is_open_ended):
        why, way_out = damage[-1], "Restore or mend it"
    elif collection.is_open_ended and (source.is_open_ended is False or found.cut_short or is_most):
        why, way_out = (
            "it ends in the middle of a line",
            "Restore it, or if it is whole end it with a line break",
        )
    else:
        return
    raise RdcmhError(
        f"{collection.name} looks cut off or damaged ({why}), and {removed:,} item(s) would be removed, so "
        f"nothing was changed. {way_out}. `add=True` takes its rows and removes nothing."
    )
