"""The two ways to write: a new build of an index, and a change to the current one. Each is all or nothing."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.store import embeddings, rows
from rdcmh_jax.search.store.database import Database
from rdcmh_jax.search.store.folder import Manifest, check_free, publish, read_manifest, staging, write_lock

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

_SCRATCH = "scratch.sqlite"


@dataclass
class Written:
    """Counts the items added, updated, unchanged and removed, those that the model encoded, and the total.

    After a dry run, `ids` lists the items that would be "added", "updated" and "removed".
    """

    added: int = 0
    updated: int = 0
    unchanged: int = 0
    removed: int = 0
    encoded: int = 0
    total: int = 0
    ids: dict[str, list[str]] = field(default_factory=dict, repr=False)

    @property
    def stored(self) -> int:
        return self.added + self.updated + self.unchanged

    @property
    def changes(self) -> str:
        kinds = ("added", "updated", "removed", "unchanged")
        return ", ".join(f"{getattr(self, kind):,} {kind}" for kind in kinds)


@dataclass
class Build:
    """A build in progress in the folder `path`. Fitting a hasher replaces its `model` and `fitted_on`."""

    connection: Connection
    manifest: Manifest
    path: Path
    model: "Model"
    fitted_on: int | None = None


@contextmanager
def new_build(
    folder: Path,
    model: "Model",
    *,
    keep_embeddings: bool = True,
    copy_of: Manifest | None = None,
    embedding_width: int = 0,
) -> Iterator[Build]:
    """Starts a build that becomes the index if the block ends well. The caller holds the write lock.

    It starts empty, or as a copy of the build `copy_of` without its codes. A copy keeps its embeddings if the
    model has the same embedder. An embedding model's build always has tables for them, since its hasher is
    fitted from there, and without `keep_embeddings` they go at the end.
    """
    with staging(folder) as path:
        manifest = describe_model(model, path.name, embedding_width)
        database = Database(path)
        with database.filling(Database(folder / copy_of.data) if copy_of else None) as connection:
            connection.execute("DELETE FROM codes")
            is_reused = copy_of is not None and can_reuse_embeddings(copy_of, manifest)
            if copy_of and copy_of.has_embeddings and not is_reused:
                embeddings.drop_tables(connection, copy_of)
            if manifest.has_embeddings and not is_reused:
                if not keep_embeddings:
                    connection.execute("ATTACH ? AS scratch", [str(path / _SCRATCH)])
                embeddings.create_tables(connection, manifest, "main" if keep_embeddings else "scratch")
            build = Build(connection, manifest, path, model)
            yield build
            if is_reused and not keep_embeddings:
                embeddings.drop_tables(connection, manifest)
        (path / _SCRATCH).unlink(missing_ok=True)
        build.model.save(path / "model")
        final = manifest if build.model is model else describe_model(build.model, path.name, embedding_width)
        has_embeddings = final.has_embeddings and keep_embeddings
        publish(folder, replace(final, has_embeddings=has_embeddings, fitted_on=build.fitted_on))


def describe_model(model: "Model", data: str, embedding_width: int = 0) -> Manifest:
    from rdcmh_jax.model.model import embedder_fingerprint, model_fingerprint

    width = model.hasher.width if model.embeds and model.hasher else embedding_width
    return Manifest(
        data=data,
        model_fingerprint=model_fingerprint(model),
        method=model.method,
        bits=model.bits,
        code_bytes=model.coder.code_bytes,
        quantized=model.codebooks is not None,
        modalities=model.modalities,
        has_hasher=model.hasher is not None,
        embedder_fingerprint=embedder_fingerprint(model) if width else "",
        embedding_width=width,
        has_embeddings=width > 0,
    )


def can_reuse_embeddings(old: Manifest, new: Manifest) -> bool:
    return old.has_embeddings and old.embedder_fingerprint == new.embedder_fingerprint


@contextmanager
def changing(folder: Path) -> Iterator[tuple[Connection, Manifest]]:
    """Opens a write transaction on the index's current build. The caller holds the write lock."""
    manifest = read_manifest(folder)
    with Database(folder / manifest.data).writing() as connection:
        yield connection, manifest


def build(
    folder: Path, model: "Model", batches: Iterable[rows.Batch], *, overwrite: bool, embedding_width: int = 0
) -> None:
    """Makes an index of items that are already encoded."""
    check_free(folder, overwrite=overwrite)
    with write_lock(folder):
        check_free(folder, overwrite=overwrite)  # Another writer may have come first.
        with new_build(folder, model, embedding_width=embedding_width) as new:
            if model.embeds and model.hasher and not model.hasher.fitted_rows:
                new.fitted_on = 0
            for batch in batches:
                rows.write_batch(new.connection, new.manifest, batch)


def different_model(folder: Path) -> RdcmhError:
    return RdcmhError(
        f"{folder} was made by a different model, whose codes cannot be mixed with this one's. Leave out "
        "`model` to use the index's own, or move the index to this model with `rebuild=True`."
    )
