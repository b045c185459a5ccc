"""An index's folder: index.json, and the one subfolder that it names, with a model and a database.

A new index is built in a subfolder of its own and takes effect when index.json is replaced, so a
rebuild that is killed leaves the old index whole.
"""

import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import check_format_version, read_json, write_json
from rdcmh_jax.folders import FolderKind

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

FORMAT = "rdcmh-index"
FORMAT_VERSION = 2
MANIFEST = "index.json"
COLUMNS = "columns.json"
LOCK_SECONDS = 60.0
_DATA = re.compile(r"data-[0-9a-f]{16}")
_INDEX = FolderKind(
    what="an index",
    argument="out",
    marker=MANIFEST,
    is_marker=lambda saved: saved.get("format") == FORMAT,
    leftovers=tuple(f"{name}-{'[0-9a-f]' * 16}" for name in ("data", "shards")),
)


@dataclass(frozen=True)
class Manifest:
    """The content of index.json: enough of the model to search by id, export and remove without loading it.

    The keys with defaults are for a model that hashes unit-length embeddings, which have `embedding_width`
    numbers. `has_embeddings` says whether the index keeps them. `fitted_on` is the number of embeddings
    that the index had when it fitted its hasher, and None if the hasher came with the model.
    """

    data: str
    model_fingerprint: str
    method: str
    bits: int
    code_bytes: int
    quantized: bool
    modalities: dict[str, str]
    embedder_fingerprint: str = ""
    embedding_width: int = 0
    has_embeddings: bool = False
    fitted_on: int | None = None


def holds_index(folder: Path) -> bool:
    return _INDEX.holds(folder)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    saved = read_json(path) if path.is_file() else None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise RdcmhError(f"There is no index in {folder}. Build one with `rdcmh index`.")
    check_format_version(saved.get("format_version"), FORMAT_VERSION, folder)
    try:
        keys = [key.name for key in fields(Manifest) if key.name in saved or key.default is MISSING]
        manifest = Manifest(**{key: saved[key] for key in keys})
    except KeyError as error:
        raise damaged(folder, f"{MANIFEST} lacks {error}") from error
    if not _DATA.fullmatch(str(manifest.data)) or not (folder / manifest.data).is_dir():
        if read_json(path) != saved:  # a rebuild has just ended
            return read_manifest(folder)
        raise damaged(folder, f"its folder {manifest.data} is missing")
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_json(folder / MANIFEST, {"format": FORMAT, "format_version": FORMAT_VERSION} | asdict(manifest))


def damaged(folder: Path, why: object) -> RdcmhError:
    return RdcmhError(
        f"The index in {folder} is damaged: {why}. Copy it again, or build it again with `overwrite=True`."
    )


def check_free(folder: Path, *, overwrite: bool) -> None:
    """Refuses a folder in which a new index would destroy, or mix with, anything not asked for."""
    if _INDEX.check(folder) and not overwrite:
        raise RdcmhError(
            f"{folder} already holds an index. Replace it with `overwrite=True`, or change it: "
            "`rdcmh index` takes `add=True` or `sync=True`, and Python has Index.open."
        )


def write_lock(folder: Path, *, wait: bool = True) -> AbstractContextManager[None]:
    return _INDEX.locked(folder, wait_seconds=LOCK_SECONDS if wait else 0)


@contextmanager
def building(
    folder: Path, model: "Model", *, overwrite: bool, embedding_width: int = 0
) -> Iterator[Manifest]:
    """A new subfolder that holds the model. It becomes the index if the block ends well."""
    from rdcmh_jax.model.model import model_fingerprint

    check_free(folder, overwrite=overwrite)
    manifest = Manifest(
        data=f"data-{secrets.token_hex(8)}",
        model_fingerprint=model_fingerprint(model),
        method=model.method,
        bits=model.bits,
        code_bytes=model.coder.code_bytes,
        quantized=model.coder.ranking != "hamming",
        modalities=model.modalities,
        embedding_width=embedding_width,
        has_embeddings=embedding_width > 0,
    )
    with write_lock(folder):
        check_free(folder, overwrite=overwrite)  # again, since another writer may have come first
        try:
            model.save(folder / manifest.data / "model")
            yield manifest
        except BaseException:
            shutil.rmtree(folder / manifest.data, ignore_errors=True)
            raise
        write_manifest(folder, manifest)
        for path in folder.iterdir():
            if _DATA.fullmatch(path.name) and path.name != manifest.data:
                shutil.rmtree(path, ignore_errors=True)
