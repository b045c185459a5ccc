"""The public face of search: a folder of codes that can be added to and searched."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest.request import Request
from rdcmh_jax.search.query.current import CurrentBuild
from rdcmh_jax.search.query.request import DEPTH, Options, Query
from rdcmh_jax.search.query.results import Counts, Hit, Item, NoSuchItem
from rdcmh_jax.search.reader import Id, Reader
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.folder import write_lock
from rdcmh_jax.search.store.ids import as_ids
from rdcmh_jax.search.store.writing import Written, build, changing

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

__all__ = ["DEPTH", "Counts", "Hit", "Index", "Item", "NoSuchItem", "Options", "Query"]

Files = str | os.PathLike | Sequence[str | os.PathLike] | DataConfig
ModelName = str | os.PathLike


class Index(Reader):
    """Items' codes, ids and fields, with the model that made them. Get one from `build`, `create` or `open`.

    Every change is on disk when its call returns, and every call sees other processes' changes.
    Threads may share an index.
    """

    @classmethod
    def build(
        cls,
        folder: str | os.PathLike,
        source: Any,
        *,
        model: "Model | ModelName | None" = None,
        bits: int | None = None,
        queries: Any = None,
        ids: Iterable[Id] | None = None,
        fields: Mapping[str, Any] | Sequence[str] | None = None,
        embeddings: bool = True,
        location: bool = False,
        copy_weights: bool = False,
        overwrite: bool = False,
    ) -> Self:
        """Builds an index of embeddings, photos or a table, as `rdcmh index` does.

        Args:
            folder: A new or empty folder.
            source: An array of embeddings, (items, numbers); or one path, several, or a `DataConfig`.
            model: A `Model`, the folder of a run or of another index, or a pretrained model's name. By
                default embeddings need none, and pictures and texts get SigLIP.
            bits: The length of the codes, 256 by default. A trained model has its own.
            queries: Sample queries to fit the codes to: an array, a list of texts or a file.
            ids: For an array, an id for each row. By default the rows' numbers.
            fields: For an array, each column's values by its name. For files, the columns to keep.
            embeddings: Keep the embeddings on disk, to rescore with and to make new codes from.
            location: Store where photos were taken.
            copy_weights: Copy a pretrained model's files into the index.
            overwrite: Replace an index that is there.
        """
        from rdcmh_jax.search.ingest import jobs, values

        request = Request(
            Path(folder),
            model=model,
            bits=bits,
            queries=queries,
            embeddings=None if embeddings else False,
            location=location,
            copy_weights=copy_weights,
        )
        if _names_files(source):
            if ids is not None or isinstance(fields, Mapping):
                raise RdcmhError(
                    "Files bring their own ids and fields. `fields` may list the columns to keep."
                )
            jobs.build_index(
                replace(request, data=_settings(source), fields=_listed(fields)), overwrite=overwrite
            )
        else:
            jobs.build_index(request, overwrite=overwrite, values=values.of_array(source, ids, fields))
        if isinstance(model, ModelName | None) or model.embeds:
            return cls.open(folder)
        return cls(CurrentBuild(Path(folder), model))  # It may hold the caller's own modules.

    @classmethod
    def create(cls, folder: str | os.PathLike, model: "Model", *, overwrite: bool = False) -> Self:
        """Makes an empty index in a new or empty folder. `overwrite` replaces an index, and nothing else."""
        build(Path(folder), model, [], overwrite=overwrite)
        return cls(CurrentBuild(Path(folder), model))

    def add(
        self,
        ids: Id | Iterable[Id],
        *,
        fields: Mapping[str, Any] | None = None,
        labels: Iterable[str | Iterable[str]] | None = None,
        **modalities: Any,
    ) -> int:
        """Adds all the items or, on an error, none. Returns how many were stored.

        Each modality is given by name, as `Model.encode` takes it, with None for an item that lacks its
        picture or text. `fields` maps a column's name to a value for each item, and `labels` has each
        item's names. An item whose id is already there is replaced whole, and keeps its place.
        """
        from rdcmh_jax.search.ingest.values import whole_items

        return self._change(
            "add", values=lambda model: whole_items(model(), ids, modalities, fields, labels)
        ).stored

    def add_files(
        self, source: Files, *, fields: Sequence[str] | None = None, dry_run: bool = False
    ) -> Written:
        """Adds the items in these files, replacing those with a known id. `fields` are the columns to keep.

        Returns the counts `added`, `updated`, `unchanged`, `removed` and `total`. With `dry_run` nothing
        changes, and `ids` lists the items that would be "added", "updated" and "removed".
        """
        return self._change("add", data=_settings(source), fields=_listed(fields), dry_run=dry_run)

    def sync(
        self, source: Files | None = None, *, fields: Sequence[str] | None = None, dry_run: bool = False
    ) -> Written:
        """Adds, updates and removes items to match a source, by default every one that the index recorded.

        It removes only items that came from there. The other arguments and the result are as for `add_files`.
        """
        return self._change("sync", data=_settings(source), fields=_listed(fields), dry_run=dry_run)

    def update(self, ids: Id | Iterable[Id], fields: Mapping[str, Any]) -> int:
        """Changes some fields of stored items, and returns how many items changed.

        `fields` maps a column's name to a value for each id, and None clears one. An unknown id is an error.
        """
        from rdcmh_jax.search.ingest.values import changed_fields

        return self._change("update", values=lambda _: changed_fields(ids, fields)).updated

    def rebuild(
        self,
        model: "Model | ModelName | None" = None,
        *,
        bits: int | None = None,
        queries: Any = None,
        source: Files | None = None,
        embeddings: bool | None = None,
        dry_run: bool = False,
    ) -> Written:
        """Gives the same items new codes, from another `model`, with other `bits` or for sample `queries`.

        Searches go on meanwhile. `source` supplies, by id, the inputs that the index does not keep, such as
        features that were added from Python. The other arguments are as for `build`.
        """
        from rdcmh_jax.search.ingest.rebuilding import rebuild_index

        chosen = {
            "model": model,
            "bits": bits,
            "queries": queries,
            "embeddings": embeddings,
            "dry_run": dry_run,
        }
        return rebuild_index(self._request(data=_settings(source), **chosen))

    def remove(self, ids: Id | Iterable[Id]) -> int:
        """Removes items, and returns how many of the ids were there."""
        names, folder = as_ids(ids), self._current().folder
        with write_lock(folder), changing(folder) as (connection, manifest):
            found = list(set(rows.find_rows(connection, names).values()))
            rows.remove_rows(connection, manifest, found)
        return len(found)

    def _change(self, mode: Any, *, values: Any = None, **arguments: Any) -> Written:
        from rdcmh_jax.search.ingest.jobs import change_index

        return change_index(self._request(**arguments), mode, values=values, get_model=lambda: self.model)

    def _request(self, **arguments: Any) -> Request:
        return Request(self._current().folder, encoders=self._current.encoders, **arguments)


def _names_files(source: Any) -> bool:
    first = source[0] if isinstance(source, list | tuple) and source else source
    return isinstance(first, str | os.PathLike | DataConfig)


def _settings(source: Files | None) -> dict[str, Any]:
    """Returns the `DataConfig` fields that name these files, with absolute paths."""
    from rdcmh_jax.search.ingest.recorded import changed_settings

    if source is None:
        return {}
    if not _names_files(source):
        raise RdcmhError("`source` names files: give a path, a list of paths or a DataConfig.")
    if not isinstance(source, DataConfig):
        paths = [source] if isinstance(source, str | os.PathLike) else source
        source = DataConfig(paths=tuple(os.fspath(path) for path in paths))
    images = (
        _absolute(source.images)
        if source.images and os.path.exists(_absolute(source.images))
        else source.images
    )
    return changed_settings(replace(source, paths=tuple(map(_absolute, source.paths)), images=images))


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _listed(fields: Any) -> Sequence[str] | None:
    return [fields] if isinstance(fields, str) and fields != "all" else fields
