"""Gives an index new codes for the same items and fields, while searches go on with the old ones."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING

import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest import fitting, models, recorded
from rdcmh_jax.search.ingest.encoders import encoder_for
from rdcmh_jax.search.ingest.finished import delete_finished
from rdcmh_jax.search.ingest.reencoding import Reencoding
from rdcmh_jax.search.ingest.request import Request
from rdcmh_jax.search.ingest.sources import Fields, open_collection
from rdcmh_jax.search.store import embeddings, rows
from rdcmh_jax.search.store.database import Database
from rdcmh_jax.search.store.folder import COLUMNS, Manifest, model_of_index, read_manifest, write_lock
from rdcmh_jax.search.store.writing import Written, can_reuse_embeddings, changing, describe_model, new_build

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

logger = logging.getLogger(__name__)


def rebuild_index(request: Request) -> Written:
    """Codes every item again, with the model that the request names or else with the index's own."""
    if request.fields is not None or request.location is not None:
        raise RdcmhError("A rebuild keeps the items' fields. Change `fields` or `location` with `sync=True`.")
    read_manifest(request.out)  # A folder that is no index gets no lock file.
    with write_lock(request.out):
        return _rebuild(request)


def refit_if_outgrown(request: Request, model: "Model", embedded: int) -> None:
    """Fits the hasher again if this many embeddings have outgrown it. The caller holds the write lock."""
    manifest = read_manifest(request.out)
    if manifest.fitted_on is None or not (model.hasher and model.hasher.is_outgrown(embedded)):
        return
    fitted = f"were fitted to {manifest.fitted_on:,}" if manifest.fitted_on else "were made with no data"
    outgrown = f"The index has grown to {embedded:,} embeddings, and its codes {fitted}."
    if not manifest.has_embeddings:
        logger.info("%s `rebuild=True` would give better ones.", outgrown)
        return
    logger.warning("%s Fitting them again, so codes that were exported before will not match.", outgrown)
    try:
        _rebuild(Request(request.out, encoders=request.encoders))
    except RdcmhError as error:  # The change that led here is saved, and has not failed.
        logger.warning("The items are saved with the earlier fit. %s", error)


def _rebuild(request: Request) -> Written:
    old = read_manifest(request.out)
    named = models.named_model(request, models.run_folder(request))
    model = named or model_of_index(request.out, old, request.encoders)
    is_own_fit = named is None and old.fitted_on is not None
    bits = old.bits if old.embedding_width else model.bits
    model, is_to_fit = models.as_requested(model, request, bits=bits, refit=is_own_fit)
    new = describe_model(model, old.data)
    queries = None
    if request.queries is not None:
        queries = fitting.read_queries(request.queries, model)
    elif is_to_fit:
        is_same = old.embedder_fingerprint == new.embedder_fingerprint
        queries = fitting.saved_queries(request.out / old.data, model, same_embedder=is_same)
    coded = {} if can_reuse_embeddings(old, new) else _coded_rows(request.out, old)
    if request.dry_run:
        with changing(request.out) as (connection, _):
            written = _encode_again(request, connection, old, new, model, coded)
            connection.rollback()
        return written
    keep = (
        request.embeddings
        if request.embeddings is not None
        else old.has_embeddings or not old.embedding_width
    )
    with new_build(request.out, model, keep_embeddings=keep, copy_of=old) as build:
        with suppress(FileNotFoundError):
            shutil.copyfile(request.out / old.data / COLUMNS, build.path / COLUMNS)
        written = _encode_again(request, build.connection, old, build.manifest, model, coded)
        if is_to_fit:
            fitting.fit(build, queries)
        if build.manifest.embedding_width:
            fitting.code_embeddings(build)
    delete_finished(request.out)
    return written


def _encode_again(
    request: Request,
    connection: Connection,
    old: Manifest,
    new: Manifest,
    model: "Model",
    coded: dict[str, np.ndarray],
) -> Written:
    """Runs the model on all that has no stored embedding to be coded from."""
    rows.check_items(connection)
    with encoder_for(request, new, lambda: model) as encoder:
        work = Reencoding(connection, new, encoder, dry_run=request.dry_run)
        if can_reuse_embeddings(old, new):
            for name in old.modalities:
                work.want(name, embeddings.damaged_rows(connection, old, name))
        else:
            work.want_all(old, coded)
        encoded = work.count()
        if recorded.names_files(DataConfig(**request.data)):
            config = recorded.data_config(recorded.as_built(request.out, old), request.data)
            work.read(open_collection(config, new.modalities, Fields([])), must_match=False)
        for source in recorded.read_sources(connection):
            if work.needs(source.number) and not source.is_gone:
                try:
                    with _without_notes():
                        collection = open_collection(source.config, new.modalities, Fields([]))
                except RdcmhError as error:
                    logger.warning("%s cannot be read for this model: %s", source.name, error)
                else:
                    work.read(collection, must_match=True)
        work.finish()
    total = rows.count_items(connection)
    return Written(updated=total, encoded=encoded, total=total)


def _coded_rows(folder: Path, manifest: Manifest) -> dict[str, np.ndarray]:
    with closing(Database(folder / manifest.data)) as database, database.reading() as connection:
        return {name: rows.coded_rows(connection, name) for name in manifest.modalities}


@contextmanager
def _without_notes() -> Iterator[None]:
    """Hides a reader's notes on a source, which were shown when it was indexed."""
    reader = logging.getLogger("rdcmh_jax.data")
    level = reader.level
    reader.setLevel(logging.ERROR)
    try:
        yield
    finally:
        reader.setLevel(level)
