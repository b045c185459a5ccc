"""Adds what a photo says of itself to its item: date, camera and size as fields, and caption and keywords."""

from collections.abc import Sequence
from pathlib import Path

from rdcmh_jax.data.images.archives import Member
from rdcmh_jax.data.images.metadata import read_metadata, sidecar_stamp
from rdcmh_jax.data.images.references import Reference
from rdcmh_jax.data.images.threads import in_threads
from rdcmh_jax.search.ingest.entries import Entry
from rdcmh_jax.search.ingest.merging import with_metadata, with_stored_metadata
from rdcmh_jax.search.ingest.recorded import Source
from rdcmh_jax.search.store.details import storable

FIELDS = ("taken", "camera", "width", "height")
LOCATION_FIELDS = ("latitude", "longitude")


def add_metadata(pictures: Sequence[tuple[Entry, Reference]], source: Source, earlier: Source | None) -> None:
    """Fills in each entry's details. It skips pictures unchanged since the source's `earlier` reading."""
    is_read_alike = earlier is not None and (earlier.fields, earlier.location) == (
        source.fields,
        source.location,
    )
    kept = [name for name in FIELDS if source.fields is None or name in source.fields]
    if source.location or set(LOCATION_FIELDS) & set(source.fields or ()):
        kept += LOCATION_FIELDS
    unread = []
    for entry, file in pictures:
        if not isinstance(file, Path | Member):
            continue
        stored, sidecars = entry.stored, sidecar_stamp(file)
        origin = (
            stored.origin
            if stored and stored.details.get("metadata", {}).get("sidecars") == sidecars
            else None
        )
        is_untouched = origin and (origin.source, origin.file, origin.stamp) == (
            source.number,
            entry.file,
            entry.stamp,
        )
        if stored and is_read_alike and is_untouched:
            entry.details = with_stored_metadata(entry.details, stored.details)
        else:
            unread.append((entry, file, sidecars))
    for (entry, _, sidecars), found in zip(
        unread, in_threads(read_metadata, [each[1] for each in unread]), strict=True
    ):
        fields = {
            name: storable(value) for name, value in found.fields(location=True).items() if name in kept
        }
        text = storable("\n".join(filter(None, (found.title, found.caption))))
        parts = {"text": text, "labels": list(map(storable, found.keywords))}
        entry.details = with_metadata(entry.details, fields, parts, sidecars)
