"""An index's codes, in the forms that other stores take."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.files import atomic_write
from rdcmh_jax.printing import printable
from rdcmh_jax.search.index import CurrentBuild, Index
from rdcmh_jax.search.store.folder import Manifest, read_manifest

logger = logging.getLogger(__name__)


def export(folder: Path, modality: str, form: str, out: Path | None, *, overwrite: bool = False) -> None:
    """`form` "npy" writes packed codes, with their ids in NAME.ids.npy. "hex" and "bits" are JSON Lines."""
    paths = [] if out is None else [out, out.parent / f"{out.stem}.ids.npy"] if form == "npy" else [out]
    for path in paths:
        if path.exists() and not overwrite:
            raise RdcmhError(f"{path} exists. Choose another `out`, or add `overwrite=True`.")
    manifest = read_manifest(folder)
    with Index.open(folder) as index:
        ids, codes = index.codes(modality)
    if not ids:
        raise RdcmhError(f"No item in {folder} has a code for {modality}. Choose another `modality`.")
    if manifest.quantized:
        logger.warning("Each byte is a word of a codebook: Hamming distance does not rank these codes.")
    lines = _lines(ids, codes, form, stored_bits(manifest))
    if form == "npy":
        for path, array in zip(paths, (codes, np.array(ids)), strict=True):
            with atomic_write(path) as file:
                np.save(file, array)
    elif out is None:
        for line in lines:
            print(line)
    else:
        with atomic_write(out) as file:
            file.writelines(f"{line}\n".encode() for line in lines)
    if paths:
        logger.info("Wrote %s %s codes to %s.", f"{len(ids):,}", modality, " and ".join(map(str, paths)))


def query_code(folder: Path, kind: str, query: Any, source: str | None, form: str) -> str:
    """The code of one query, which is of the `kind` "text", "image" or "features"."""
    build = CurrentBuild(folder)()
    modality = build.source_for(kind, source, len(query) if kind == "features" else 0)
    if kind == "text":
        if not build.model.knows(modality, [query])[0]:
            raise RdcmhError("The model knows no word of this query. Try other words.")
        if ignored := build.model.tower(modality).extractor.ignored_words(query):
            logger.info("Ignored, as the model does not know them: %s.", printable(", ".join(ignored[:10])))
    return spell_code(build.model.encode(modality, query)[0].tobytes(), form, stored_bits(build.manifest))


def _lines(ids: list[str], codes: np.ndarray, form: str, bits: int) -> Iterator[str]:
    """JSON keeps ids and codes as strings, where a spreadsheet would read 0012e4 as a number."""
    for name, code in zip(ids, codes, strict=True):
        yield json.dumps({"id": name, "code": spell_code(code.tobytes(), form, bits)})


def spell_code(code: bytes, form: str, bits: int) -> str:
    """As "hex" digits, or as the first `bits` of its bits.

    >>> spell_code(bytes([156, 64]), "hex", 12), spell_code(bytes([156, 64]), "bits", 12)
    ('9c40', '100111000100')
    """
    return code.hex() if form == "hex" else f"{int.from_bytes(code):0{8 * len(code)}b}"[:bits]


def stored_bits(manifest: Manifest) -> int:
    return 8 * manifest.code_bytes if manifest.quantized else manifest.bits
