"""Indexing a collection from files: building an index, adding to it, or making it match its source."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.config.loading import load_config
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest import reading
from rdcmh_jax.search.ingest.encoding import Encoder, encode_here
from rdcmh_jax.search.ingest.finished import FinishedShards
from rdcmh_jax.search.ingest.sources import open_collection
from rdcmh_jax.search.ingest.updating import Update
from rdcmh_jax.search.query.current import CurrentBuild
from rdcmh_jax.search.store import origins
from rdcmh_jax.search.store.database import Database
from rdcmh_jax.search.store.folder import check_free, holds_index, read_manifest
from rdcmh_jax.search.store.writing import Written, check_same_model, existing_index, new_index

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model


def index_collection(
    workdir: Path | None,
    out: Path,
    given: Mapping[str, Any],
    *,
    fields: Sequence[str] | None = None,
    add: bool = False,
    sync: bool = False,
    overwrite: bool = False,
    dask: str | None = None,
) -> Written:
    """`given` are the `DataConfig` fields that the user set. With no `workdir`, the model is the index's.

    `dask` is the address of a scheduler whose workers are to do the encoding.
    """
    exists = (add or sync) and holds_index(out)
    get_model: Callable[[], Model] = cache(partial(_load_model, workdir, out))
    if exists:
        fingerprint = _fingerprint(workdir, out, get_model)
        kinds = check_same_model(out, fingerprint).modalities
    else:
        kinds = get_model().modalities
        check_free(out, overwrite=overwrite)
    sources = _recorded_sources(out) if exists and sync else {}
    config = _data_config(workdir, out if exists else None, sources, given)
    if fields is None and sources:  # Columns that were left out stay so, also when the source has moved.
        fields = sources.get(reading.place_of(config), next(iter(sources.values())))["fields"]

    with ExitStack() as stack:
        client = stack.enter_context(_connected(dask)) if dask else None
        collection = open_collection(config, kinds, fields)
        with (
            existing_index(out, fingerprint)
            if exists
            else new_index(out, get_model(), overwrite=overwrite, columns=reading.columns_of(config))
        ) as (connection, manifest):
            finished = FinishedShards(out, manifest.model_fingerprint)
            encoder: Encoder = partial(encode_here, get_model)
            if client:
                from rdcmh_jax.search.ingest.cluster import encode_on_cluster

                encoder = partial(encode_on_cluster, client, out / manifest.data / "model", finished)
            settings = {"data": reading.changed_settings(config), "fields": fields}
            source, is_new = origins.record_source(connection, reading.place_of(config), settings)
            update = Update(connection, manifest, collection, source, sync=sync)
            written = update.run(encoder)
            if exists and not (update.has_written or is_new):
                connection.rollback()  # so that no server loads its codes again
    if client:
        finished.remove()
    return written


def _connected(address: str) -> AbstractContextManager[Any]:
    try:
        from rdcmh_jax.search.ingest.cluster import connected
    except ModuleNotFoundError as error:
        raise RdcmhError("`dask` needs Dask. In the project's folder, run: pip install '.[dask]'") from error
    return connected(address)


def _load_model(workdir: Path | None, index: Path) -> "Model":
    from rdcmh_jax.model.model import load_model

    return load_model(workdir) if workdir else CurrentBuild(index)().model


def _fingerprint(workdir: Path | None, index: Path, get_model: Callable[[], "Model"]) -> str:
    """The model is loaded only if its description, which has its weights' checksum, is not the index's."""
    manifest = read_manifest(index)
    if workdir:
        own = index / manifest.data / "model" / "model.json"
        found = [each for each in (workdir / "model" / own.name, workdir / own.name) if each.is_file()]
        if not (found and own.is_file() and found[0].read_bytes() == own.read_bytes()):
            from rdcmh_jax.model.model import model_fingerprint

            return model_fingerprint(get_model())
    return manifest.model_fingerprint


def _recorded_sources(index: Path) -> dict[str, dict[str, Any]]:
    with closing(Database(index / read_manifest(index).data)) as database, database.reading() as connection:
        return origins.read_sources(connection)


def _data_config(
    workdir: Path | None, index: Path | None, sources: Mapping[str, Any], given: Mapping[str, Any]
) -> DataConfig:
    """Files among the `sources` are read as they were the last time. If none are named, the one source is."""
    named = DataConfig(**given)
    if not reading.names_files(named) and len(sources) > 1:
        listed = "; ".join(" ".join(filter(None, json.loads(place))) for place in list(sources)[:5])
        raise RdcmhError(
            f"{index} has several sources ({listed}). Name all that it is to match in `data.paths`."
        )
    place = reading.place_of(named) if reading.names_files(named) else next(iter(sources), "")
    if place in sources:
        return replace(reading.from_settings(sources[place]["data"]), **given)
    if workdir and (workdir / "config.json").is_file():
        return reading.data_config(load_config(workdir / "config.json").data, given)
    return reading.data_config(reading.as_built(index) if index else None, given)
