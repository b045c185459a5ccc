"""Building an index and changing one. Either takes effect whole or not at all."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING, Any

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import write_json
from rdcmh_jax.search.store import embeddings, rows
from rdcmh_jax.search.store.database import Database
from rdcmh_jax.search.store.folder import COLUMNS, Manifest, building, read_manifest, write_lock

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model


@dataclass
class Written:
    """Counts of items. `encoded` of them went through the model, and the index now has `total`."""

    added: int = 0
    updated: int = 0
    unchanged: int = 0
    removed: int = 0
    encoded: int = 0
    total: int = 0

    @property
    def stored(self) -> int:
        return self.added + self.updated + self.unchanged

    @property
    def changes(self) -> str:
        kinds = ("added", "updated", "removed", "unchanged")
        return ", ".join(f"{getattr(self, kind):,} {kind}" for kind in kinds)


@contextmanager
def new_index(
    folder: Path,
    model: "Model",
    *,
    overwrite: bool,
    columns: Mapping[str, Any] | None = None,
    embedding_width: int = 0,
) -> Iterator[tuple[Connection, Manifest]]:
    """`columns` says how the items' files were read, so that later ones are read alike."""
    with building(folder, model, overwrite=overwrite, embedding_width=embedding_width) as manifest:
        if columns:
            write_json(folder / manifest.data / COLUMNS, dict(columns))
        database = Database(folder / manifest.data)
        database.create()
        with database.writing() as connection:
            if manifest.has_embeddings:
                embeddings.create_tables(connection, manifest)
            yield connection, manifest


@contextmanager
def existing_index(folder: Path, model_fingerprint: str) -> Iterator[tuple[Connection, Manifest]]:
    check_same_model(folder, model_fingerprint)
    with write_lock(folder):
        manifest = check_same_model(folder, model_fingerprint)
        with Database(folder / manifest.data).writing() as connection:
            yield connection, manifest


def build(
    folder: Path, model: "Model", batches: Iterable[rows.Batch], *, overwrite: bool, embedding_width: int = 0
) -> Written:
    with new_index(folder, model, overwrite=overwrite, embedding_width=embedding_width) as (
        connection,
        manifest,
    ):
        return _write(connection, manifest, batches)


def append(folder: Path, model_fingerprint: str, batches: Iterable[rows.Batch]) -> Written:
    with existing_index(folder, model_fingerprint) as (connection, manifest):
        return _write(connection, manifest, batches)


def check_same_model(folder: Path, model_fingerprint: str) -> Manifest:
    manifest = read_manifest(folder)
    if manifest.model_fingerprint != model_fingerprint:
        raise RdcmhError(
            f"{folder} was made by a different model, whose codes cannot be mixed with this one's. "
            "Leave out `workdir` to use the index's own, or build it again with `overwrite=True`."
        )
    return manifest


def _write(connection: Connection, manifest: Manifest, batches: Iterable[rows.Batch]) -> Written:
    written = Written()
    for batch in batches:
        replaced = len(rows.find_rows(connection, batch.ids))
        rows.write_batch(connection, manifest, batch)
        written.updated += replaced
        written.added += len(batch.ids) - replaced
    written.total = rows.count_items(connection)
    return written
