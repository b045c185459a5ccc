"""Adds to an index, syncs it with its sources or updates its fields. A first build is such a sync too."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from sqlite3 import Connection
from typing import TYPE_CHECKING, Literal

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest import fitting, legacy, models
from rdcmh_jax.search.ingest.compare.comparer import Comparer
from rdcmh_jax.search.ingest.compare.reach import Reach
from rdcmh_jax.search.ingest.compare.removing import Unlisted, check_columns
from rdcmh_jax.search.ingest.pipeline import Pipeline
from rdcmh_jax.search.ingest.rebuilding import rebuild
from rdcmh_jax.search.ingest.records import Collection
from rdcmh_jax.search.ingest.request import IndexRequest
from rdcmh_jax.search.ingest.resuming import forget_stopped_jobs
from rdcmh_jax.search.ingest.sources import opening, recorded
from rdcmh_jax.search.ingest.sources.files import NothingToEncode
from rdcmh_jax.search.ingest.sources.opening import FIRST, Opened
from rdcmh_jax.search.ingest.sources.recorded import RecordedSource
from rdcmh_jax.search.store import origins, rows, writing
from rdcmh_jax.search.store.database import save_so_far
from rdcmh_jax.search.store.folder import Manifest, model_of_index, read_manifest, write_lock
from rdcmh_jax.search.store.origins import FROM_PYTHON
from rdcmh_jax.search.store.writing import Written

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

logger = logging.getLogger(__name__)

SAVE_SECONDS = 5.0
"""A first build commits after its first shard, and then at most this often."""

Mode = Literal["add", "sync", "update"]
GetModel = Callable[[], "Model"]
FromPython = Callable[[GetModel], Collection]
"""Makes the collection of a Python caller's values, which the model checks."""


def change_index(
    request: IndexRequest, mode: Mode, *, values: FromPython | None = None, get_model: GetModel | None = None
) -> Written:
    """Changes an index. Nothing of it or of its sources is read before this writer has its turn.

    `get_model` gives the index's current model, for a caller that has it loaded.
    """
    read_manifest(request.out)  # A folder that is no index gets no lock file.
    with write_lock(request.out):
        return change(request, mode, get_model, values)


def change(
    request: IndexRequest,
    mode: Mode,
    get_model: GetModel | None = None,
    given: FromPython | Opened | None = None,
) -> Written:
    """Does the work of `change_index`, for a caller that holds the write lock."""
    with writing.changing(request.out) as (connection, manifest):
        get_model = cache(get_model or partial(model_of_index, request.out, manifest, request.encoders))
        sources, was_upgraded = recorded.read_sources(connection), connection.total_changes > 0
        if callable(given):
            opened = [(RecordedSource(), given(get_model))]
        else:
            opened = [given] if given else _open(request, mode, connection, manifest, sources)
        finishes = not request.dry_run and _finishes_first_build(connection, opened, sources, mode)
        pipeline = Pipeline(request, connection, manifest, get_model)
        take_sources(
            pipeline, opened, [] if callable(given) else sources, sync=mode == "sync", is_live=finishes
        )
        why = "" if request.dry_run else fitting.why_fit_again(connection, manifest)
        if why and pipeline.has_written and not manifest.stores_embeddings:
            has_sources = (
                sum(each.items for each in recorded.read_sources(connection)) == pipeline.written.total
            )
            fitting.warn_of_poor_fit(connection, why, has_sources=has_sources)
        if request.dry_run or not (pipeline.has_written or was_upgraded):
            connection.rollback()  # With no new revision, no server loads its codes again.
    if not (request.dry_run or callable(given)) and pipeline.written.encoded:
        forget_stopped_jobs(request.out)
    must_fit = bool(why) and manifest.stores_embeddings and request.refit
    if finishes:
        _finish_first_build(request, manifest, must_fit=must_fit)
    elif must_fit:
        logger.warning("%s Fitting them again, so codes that were exported before will not match.", why)
        try:
            rebuild(IndexRequest(request.out, encoders=request.encoders))
        except RdcmhError as error:  # The change that led here is saved, and has not failed.
            logger.warning("The items are saved with the earlier fit. %s", error)
    return pipeline.written


def take_sources(
    pipeline: Pipeline,
    opened: Sequence[Opened],
    sources: Sequence[RecordedSource],
    *,
    sync: bool,
    is_live: bool = False,
) -> None:
    """Takes each opened source through the pipeline, and records it. A sync then removes what none lists.

    `sources` are those that the index has recorded. A job that `is_live` commits as it goes.
    """
    of_files = [source for source, collection in opened if not collection.is_from_python]
    roots = [path for source in of_files for path in (*source.paths, source.config.images) if path]
    reach = Reach(roots, (mount for source in sources for mount in source.mounts))
    before, compared = {source.number: source for source in sources}, []
    for source, collection in opened:
        collection = _in_order(pipeline.connection, collection, is_live=is_live)
        comparer = Comparer(pipeline, source, collection, before, reach, sync=sync)
        _take(pipeline, comparer, is_live=is_live)
        if source.number != FROM_PYTHON:
            compared.append(comparer)
    for each in compared:
        check_columns(each, pipeline.request.data, sync=sync)
        source = replace(opening.remember(each.source, each.collection), mounts=sorted(reach.mounts))
        if source.number not in before or source.settings != before[source.number].settings:
            recorded.save_source(pipeline.connection, source)
            pipeline.has_written = True
    if sync:
        Unlisted(pipeline, compared, before).remove(reach)
    elif (
        compared and not compared[0].was_empty and (compared[0].source.items or compared[0].findings.matched)
    ):
        Unlisted(pipeline, compared, before).report()
    pipeline.tally.report()
    pipeline.written.total = rows.count_items(pipeline.connection)


def _in_order(connection: Connection, collection: Collection, *, is_live: bool) -> Collection:
    """Returns the collection as it is read. Only a first build waits for a folder's photos to be counted."""
    if is_live and collection.newest_first:
        shards, total = collection.newest_first()
        collection = replace(collection, shards=shards, total=total)
    elif collection.count and (is_live or not rows.count_items(connection)):
        collection = replace(collection, total=collection.count())
    return collection


def _take(pipeline: Pipeline, comparer: Comparer, *, is_live: bool) -> None:
    """Runs the pipeline on one source. It refuses one that gives nothing, or mixes vectors up."""
    collection, connection, stored_before = comparer.collection, pipeline.connection, pipeline.written.stored
    next_save = 0.0

    def save() -> None:
        nonlocal next_save
        # A source that has lost a modality is refused at the end, and must then have changed nothing.
        is_sound = pipeline.has_embedded and not comparer.findings.missing_modality
        if is_sound and (began := time.monotonic()) >= next_save:
            save_so_far(connection)
            next_save = time.monotonic() + max(SAVE_SECONDS, 20 * (time.monotonic() - began))

    if is_live and collection.total and comparer.source.number == FIRST:
        rows.write_fact(connection, "expected_items", collection.total)
        # Files that this command excludes must stay out, even if it is stopped too.
        (earlier,) = (each for each in recorded.read_sources(connection) if each.number == FIRST)
        recorded.save_source(connection, replace(earlier, exclude=comparer.source.exclude))
        save_so_far(connection)
    pipeline.run(collection, comparer, save=save if is_live else None)
    comparer.pairings.check(collection.name, force=pipeline.request.force)
    gave_nothing = pipeline.written.stored == stored_before and not comparer.findings.matched
    if not collection.is_from_python and (gave_nothing or (comparer.was_empty and not pipeline.has_embedded)):
        pipeline.tally.report()
        if collection.is_partial:
            raise RdcmhError(f"The index has none of the ids in {collection.name}. Check `data.id`.")
        raise RdcmhError(
            f"No item of {collection.name} can be encoded by this model. Check `data.text` and `data.images`."
        )


def _finishes_first_build(
    connection: Connection, opened: Sequence[Opened], sources: Sequence[RecordedSource], mode: Mode
) -> bool:
    """Returns whether a job reads the source of an unfinished first build, wherever that is now."""
    if not rows.expected_items(connection):
        return False
    first = next(each for each in sources if each.number == FIRST)
    return any(each.number == FIRST or (mode == "sync" and first.is_replaced_by(each)) for each, _ in opened)


def _finish_first_build(request: IndexRequest, manifest: Manifest, *, must_fit: bool) -> None:
    """Fits the codes to the whole collection. Until that is done, the build counts as unfinished."""
    if must_fit:
        rebuild(IndexRequest(request.out, embeddings=manifest.has_embeddings, encoders=request.encoders))
    with writing.changing(request.out) as (connection, final):
        rows.write_fact(connection, "expected_items", 0)
        if final.fitted_on == 0 and request.refit:
            fitting.note_too_few(fitting.count_coded(connection))


def _open(
    request: IndexRequest,
    mode: Mode,
    connection: Connection,
    manifest: Manifest,
    sources: list[RecordedSource],
) -> list[Opened]:
    """Opens the files that a request names, or for a plain sync all the recorded sources."""
    run, kinds = models.run_folder(request), manifest.modalities
    is_unfinished = rows.expected_items(connection) > 0
    models.check_same_model(request, run, manifest)
    _refuse_new_codes(request, manifest, is_unfinished=is_unfinished)
    if mode == "update":
        return [(RecordedSource(), opening.open_partial(request, sources, kinds))]
    if mode == "sync" and not recorded.names_files(DataConfig(**request.data)):
        followed = opening.sources_to_sync(request, sources, is_unfinished=is_unfinished)
        return [(source, opening.open_source(request, source, sources, kinds)) for source in followed]
    source = opening.named_source(request, sources, run, recorded.as_built(request.out, manifest))
    try:
        collection = opening.open_source(request, source, sources, kinds)
    except NothingToEncode:  # A table with no picture, text or features can only be one of changes.
        if mode == "sync" or source.items:
            raise
        return [(RecordedSource(), opening.open_partial(request, sources, kinds))]
    is_unrecorded = not sources and not origins.all_have_one(connection)
    if is_unrecorded and request.fields is None and not collection.is_folder:
        # Release 0.1 did not record its choice of columns. A table with all the stored ones is its own.
        kept = legacy.fields_in_use(connection)
        if set(kept) < set(collection.all_columns):
            source = replace(source, fields=kept)
            collection = opening.open_source(request, source, sources, kinds)
    return [(source, collection)]


def _refuse_new_codes(request: IndexRequest, manifest: Manifest, *, is_unfinished: bool) -> None:
    """Refuses choices that only a rebuild can change, but lets the first command be repeated."""
    if request.bits not in (None, manifest.bits) or request.embeddings not in (None, manifest.has_embeddings):
        raise RdcmhError(f"{request.out} exists, so other `bits` or `embeddings` need `rebuild=True`.")
    if (request.queries is not None or request.copy_weights) and not is_unfinished:
        logger.info("`queries` and `copy_weights` change an existing index only with `rebuild=True`.")
