"""Works out which sources an update reads and with which settings, and opens them.

A source is read as it was the last time. Columns are never guessed anew, and those left out stay out.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.config.loading import load_config
from rdcmh_jax.data.readers.paths import column_names
from rdcmh_jax.data.readers.tables.table import fold_name, quoted
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest import recorded
from rdcmh_jax.search.ingest.items import Collection
from rdcmh_jax.search.ingest.recorded import Source
from rdcmh_jax.search.ingest.request import Request
from rdcmh_jax.search.ingest.sources import Fields, open_changes, open_collection, open_pictures

logger = logging.getLogger(__name__)

Opened = tuple[Source, Collection]
_ROLES = {"id": "ids", "text": "text", "labels": "labels", "image_column": "pictures' names"}


def first_source(request: Request, run: Path | None, kinds: Mapping[str, str] | None) -> Opened:
    """Opens the source of a new index: the files that are named, or else the data of the model's `run`."""
    config = recorded.data_config(_run_data(run), request.data)
    source = _with_choices(Source(recorded.changed_settings(config), number=1, turn=1), request)
    return source, open_collection(config, kinds, Fields(source.fields, must_exist=True))


def sources_to_sync(request: Request, sources: Sequence[Source]) -> list[Source]:
    """Returns the sources that a plain sync follows: all that have items in the index and are there."""
    followed = [source for source in sources if source.items]
    if not followed:
        raise RdcmhError(
            f"{request.out} has no recorded source, as its items came from Python or from release 0.1. "
            "Name the files to follow with `data.paths`."
        )
    if len(followed) > 1 and request.data:
        raise RdcmhError(
            f"{request.out} has several sources. Name the one that `data.{next(iter(request.data))}` is for "
            "with `data.paths`."
        )
    there = [source for source in followed if not source.is_gone] or followed[:1]
    for source in followed:
        if source not in there:
            logger.warning(
                "%s is missing or empty, so its %s item(s) stay.", source.name, f"{source.items:,}"
            )
    return [_with_choices(_with_data(source, request.data), request) for source in there]


def named_source(
    request: Request, sources: Sequence[Source], run: Path | None, built: DataConfig | None
) -> Source:
    """Returns the source that a request names: a recorded one, or a new one that inherits their choices."""
    named, latest = DataConfig(**request.data), sources[0] if sources else Source()
    if not recorded.names_files(named):
        if (run_data := _run_data(run)) is None:
            raise RdcmhError("Name the files to read with `data.paths`.")
        named = replace(run_data, **request.data)
    if known := next((each for each in sources if each.place == recorded.place_of(named)), None):
        source = _with_data(known, request.data)
    else:
        config = recorded.data_config(_run_data(run) or built, request.data)
        source = Source(
            recorded.changed_settings(config),
            fields=next((each.fields for each in sources if each.fields is not None), None),
            location=latest.location,
            number=1 + max((each.number for each in sources), default=0),
        )
    return _with_choices(replace(source, turn=latest.turn + (known is not latest)), request)


def open_source(
    request: Request, source: Source, sources: Sequence[Source], kinds: Mapping[str, str]
) -> Collection:
    """Opens a source of an existing index, with the columns that it had the last time."""
    fields = Fields(
        source.fields, must_exist=isinstance(request.fields, Sequence) and request.fields != "all"
    )
    collection = open_collection(source.config, kinds, fields)
    if source.is_folder and not collection.is_folder and request.data.keys() <= {"paths", "images"}:
        logger.warning("A table has turned up in %s, which is still read as pictures.", source.name)
        return open_pictures(source.paths, kinds, fields)
    if source.columns is None:
        _refuse_new_roles(request, source, sources, collection)
        if not source.items and request.fields is None:
            _note_hidden(collection, source.fields)
        return collection
    pinned, present = dict[str, Any](), set(map(fold_name, collection.all_columns))
    for role in (role for role in _ROLES if role not in request.data):
        was, now = tuple(source.columns.get(role, ())), collection.columns.get(role, ())
        # An array's variables and a folder's pictures are not among the columns.
        is_gone = role in ("id", "text") and not now
        lost = [
            name for name in was if (is_gone or name in source.all_columns) and fold_name(name) not in present
        ]
        if lost and role != "labels":
            raise RdcmhError(
                f"{collection.name} has lost the column '{lost[0]}', which held its {_ROLES[role]}, so "
                f"nothing was changed. Restore it, or name another with `data.{role}`."
            )
        may_be_new = not was and role != "id" and (source.fields is None or set(now) <= set(source.fields))
        if was != now and not may_be_new and collection.all_columns and (was or role != "image_column"):
            kept = tuple(name for name in was if name not in lost) or ("none",)
            pinned[role] = kept if role in ("text", "labels") else kept[0]
    return open_collection(replace(source.config, **pinned), kinds, fields) if pinned else collection


def open_partial(request: Request, sources: Sequence[Source], kinds: Mapping[str, str]) -> Collection:
    """Opens a table of changes. Its columns have the roles that they have in the index's own tables."""
    config = DataConfig(**request.data)
    if not recorded.names_files(config):
        raise RdcmhError("Name the table of ids and changed columns with `data.paths`.")
    present, inherited = set(map(fold_name, column_names(config))), dict[str, Any]()
    for source in reversed(sources):
        for role in {"id", "text", "labels"} - request.data.keys():
            names = source.columns_for(role)
            found = [name for name in names if fold_name(name) in present]
            if found and found != names:
                raise RdcmhError(f"The items' {role} comes from {quoted(names)}. Give all of these, or none.")
            if found:
                inherited[role] = found[0] if role == "id" else tuple(found)
                inherited["label_separator"] = config.label_separator or source.config.label_separator
    kept = _with_choices(
        Source(fields=next((s.fields for s in sources if s.fields is not None), None)), request
    )
    collection = open_changes(replace(config, **inherited), kinds, Fields(kept.fields))
    _note_hidden(collection, kept.fields)
    return collection


def fields_in_use(connection: Connection) -> list[str]:
    """Returns the names of the stored fields, which for release 0.1 is all that tells which were kept."""
    return [
        name
        for (name,) in connection.execute("SELECT DISTINCT key FROM items, json_each(details, '$.fields')")
    ]


def remember(source: Source, collection: Collection) -> Source:
    """Returns the source with what this reading of it showed."""
    return replace(
        source,
        columns={role: list(names) for role, names in collection.columns.items()},
        all_columns=list(collection.all_columns),
        is_folder=collection.is_folder,
        is_open_ended=collection.is_open_ended,
        damage=collection.amount_of_damage,
    )


def _refuse_new_roles(
    request: Request, source: Source, sources: Sequence[Source], collection: Collection
) -> None:
    """Refuses a new table in which a column that was a plain field before is guessed to be the id or text."""
    for other in sources:
        for role in ("text", "id"):
            was, now = (other.columns or {}).get(role, []), collection.columns.get(role, ())
            is_guessed = role not in request.data and not getattr(source.config, role)
            if is_guessed and now and was and set(now) <= set(other.all_columns) - set(was):
                if any(set(now) <= set((each.columns or {}).get(role, ())) for each in sources):
                    continue
                raise RdcmhError(
                    f"{collection.name} lacks {quoted(was)}, which holds the index's {_ROLES[role]}, and "
                    f"{quoted(now)} would take its place. Name the column with `data.{role}`, or change only "
                    "this table's columns with `update=True`."
                )


def _note_hidden(collection: Collection, kept: Sequence[str] | None) -> None:
    used = {name for names in collection.columns.values() for name in names}
    if kept is not None and (
        hidden := [name for name in collection.all_columns if name not in {*used, *kept}]
    ):
        logger.warning("Left out %s, which the index does not keep. `fields` keeps more.", quoted(hidden))


def _with_data(source: Source, given: Mapping[str, Any]) -> Source:
    return (
        replace(source, data=recorded.changed_settings(replace(source.config, **given))) if given else source
    )


def _with_choices(source: Source, request: Request) -> Source:
    if request.fields is not None:
        source = replace(source, fields=None if request.fields == "all" else list(request.fields))
    return source if request.location is None else replace(source, location=request.location)


def _run_data(run: Path | None) -> DataConfig | None:
    return load_config(run / "config.json").data if run and (run / "config.json").is_file() else None
