"""The codes of one run, and `codes.npz`, from which anyone can score them again."""

import zipfile
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation.conventions import as_bits, as_multi_hot, as_packed, as_word_indices
from rdcmh_jax.evaluation.toolkits import our_names, with_a_row_an_item
from rdcmh_jax.files import atomic_write, check_format_version
from rdcmh_jax.model.coders import Coder, make_coder

FORMAT_VERSION = 2  # written only with groups, whose repeated pictures a reader of version 1 would count
GROUPED_MODALITY = "image"
RESERVED_NAMES = ("labels", "ids", "unified")


@dataclass(frozen=True)
class Codes:
    """Codes by modality, each `np.packbits(code > 0, axis=1)`, with multi-hot labels.

    With `codebooks` (books, words, width) they are a quantizer's: a code is one word index a book, an
    item is the sum of its words, and a query ranks items by inner product with its `query_outputs`.

    Where a picture has several texts, every array has a row for each pair, and `query_groups` and
    `database_groups` give the rows of one picture one number.
    """

    bits: int
    query: dict[str, np.ndarray]
    database: dict[str, np.ndarray]
    query_labels: np.ndarray
    database_labels: np.ndarray
    query_ids: np.ndarray | None = None
    database_ids: np.ndarray | None = None
    unified: np.ndarray | None = None
    codebooks: np.ndarray | None = None
    query_outputs: dict[str, np.ndarray] | None = None
    query_groups: np.ndarray | None = None
    database_groups: np.ndarray | None = None

    def __post_init__(self) -> None:
        # The compiled scorer checks no bounds, so every shape is checked here.
        if self.bits < 1:
            raise RdcmhError(f"'bits' must be positive, not {self.bits}.")
        if reserved := [name for name in self.modalities if name in RESERVED_NAMES]:
            raise RdcmhError(f"A modality cannot be named '{reserved[0]}'. Rename it.")
        self._check_labels()
        self._check_groups()
        if self.codebooks is not None:
            self._check_quantizer(self.codebooks)
        width = self.coder.code_bytes
        for name, code in self.named_codes():
            if code.dtype != np.uint8 or code.shape[1:] != (width,):
                raise RdcmhError(
                    f"'{name}' is {code.dtype} of shape {code.shape}, but {self.bits}-bit codes are "
                    f"uint8 with {width} columns. Pack them with np.packbits(code > 0, axis=1)."
                )
            labels = self.query_labels if name.startswith("query_") else self.database_labels
            if len(code) != len(labels):
                raise RdcmhError(
                    f"'{name}' has {len(code)} rows, but there are {len(labels)} "
                    f"{name.partition('_')[0]} items. Codes and labels need one row an item."
                )

    @property
    def coder(self) -> Coder:
        return make_coder(self.bits, self.codebooks)

    @property
    def query_values(self) -> dict[str, np.ndarray]:
        """What each modality's queries rank the database by."""
        return (self.query_outputs or {}) if self.coder.ranks_by_outputs else self.query

    @property
    def modalities(self) -> list[str]:
        return list(dict.fromkeys([*self.query, *(self.query_outputs or {}), *self.database]))

    def named_codes(self) -> Iterator[tuple[str, np.ndarray]]:
        """Every array of codes, under its name in the file."""
        yield from ((f"query_{name}", code) for name, code in self.query.items())
        yield from ((f"database_{name}", code) for name, code in self.database.items())
        if self.unified is not None:
            yield "database_unified", self.unified

    def _check_labels(self) -> None:
        query, database = self.query_labels.shape, self.database_labels.shape
        if len(query) != 2 or query[1:] != database[1:]:
            raise RdcmhError(
                f"'query_labels' has shape {query} and 'database_labels' {database}. "
                "Both need a row an item and the same columns."
            )

    def _check_groups(self) -> None:
        for part, groups, labels in (
            ("query", self.query_groups, self.query_labels),
            ("database", self.database_groups, self.database_labels),
        ):
            if groups is None:
                continue
            if groups.shape != (len(labels),) or groups.dtype.kind not in "iuSU":
                raise RdcmhError(
                    f"'{part}_groups' is {groups.dtype} of shape {groups.shape}. It needs a whole number "
                    f"for each of the {len(labels)} {part} rows."
                )
            if GROUPED_MODALITY not in self.modalities or "groups" in self.modalities:
                raise RdcmhError(
                    f"'{part}_groups' marks the rows that share a picture, so one modality must be named "
                    f"'{GROUPED_MODALITY}', and none 'groups'."
                )

    def _check_quantizer(self, codebooks: np.ndarray) -> None:
        if codebooks.ndim != 3 or not _is_finite(codebooks) or not codebooks.size or codebooks.shape[1] > 256:
            raise RdcmhError("'codebooks' must be finite numbers of shape (books, at most 256 words, width).")
        if not self.query_outputs:
            raise RdcmhError("A quantizer ranks by the queries' real outputs. Add 'outputs_<modality>'.")
        shape = (len(self.query_labels), codebooks.shape[2])
        for name, outputs in self.query_outputs.items():
            if outputs.shape != shape or not _is_finite(outputs):
                raise RdcmhError(f"'outputs_{name}' must be finite numbers of shape {shape}.")
        for name, code in self.named_codes():
            if code.size and code.max() >= codebooks.shape[1]:
                raise RdcmhError(f"'{name}' names word {code.max()}, but a book has {codebooks.shape[1]}.")


def write_codes(path: Path | str, codes: Codes) -> None:
    groups = {"query_groups": codes.query_groups, "database_groups": codes.database_groups}
    groups = {name: array for name, array in groups.items() if array is not None}
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION if groups else 1,
        **groups,
        "bits": codes.bits,
        **dict(codes.named_codes()),
        "query_labels": (codes.query_labels > 0).view(np.uint8),
        "database_labels": (codes.database_labels > 0).view(np.uint8),
        **{f"outputs_{name}": outputs for name, outputs in (codes.query_outputs or {}).items()},
    }
    for name, ids in (("query_ids", codes.query_ids), ("database_ids", codes.database_ids)):
        if ids is not None:
            ids = np.asarray(ids)
            # NumPy would pickle objects and variable-width strings.
            arrays[name] = np.array([str(each) for each in ids], str) if ids.dtype.hasobject else ids
    if codes.codebooks is not None:
        arrays["codebooks"] = codes.codebooks
    with atomic_write(Path(path)) as file:
        np.savez_compressed(file, **arrays)


def read_codes(path: Path | str) -> Codes:
    """Reads a run's `codes.npz`, or any method's codes in an .npz, .mat or HDF5 file, packed or not."""
    is_npz = Path(path).suffix.lower() not in (".mat", ".h5", ".hdf5")
    arrays = _load_npz(Path(path)) if is_npz else _load_matlab(Path(path))
    version = arrays.get("format_version")
    if version is not None:
        check_format_version(version.tolist(), FORMAT_VERSION, Path(path))
    try:
        return _assemble(arrays, ours=version is not None)
    except RdcmhError as error:
        raise RdcmhError(f"{path}: {error}") from error


def _is_finite(array: np.ndarray) -> bool:
    return array.dtype.kind in "iuf" and bool(np.isfinite(array).all())


def _wanted(path: Path, names: Collection[str]) -> dict[str, str]:
    """The file's name for each array that means something here, under ours."""
    try:
        renamed = our_names(names)
    except RdcmhError as error:
        raise RdcmhError(f"{path}: {error}") from error
    prefixes = () if renamed else ("query_", "database_", "outputs_")
    settings = ("format_version", "bits", "codebooks")
    wanted = renamed | {name: name for name in names if name in settings or name.startswith(prefixes)}
    if not any(name.startswith(("query_", "outputs_")) for name in wanted):
        raise RdcmhError(
            f"{path} has no query codes (it holds: {', '.join(list(names)[:12]) or 'nothing'}). Name "
            "the arrays query_image, query_text, database_image, database_text, query_labels "
            "and database_labels."
        )
    return wanted


def _load_matlab(path: Path) -> dict[str, np.ndarray]:
    from rdcmh_jax.data.matrices import read_rows
    from rdcmh_jax.data.readers.arrays.formats import read_variables

    variables = read_variables(path)
    arrays = {
        ours: read_rows(variables[name], slice(None)) for ours, name in _wanted(path, variables).items()
    }
    return with_a_row_an_item({name: a.astype(str) if a.dtype.hasobject else a for name, a in arrays.items()})


def _load_npz(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            members = {member.removesuffix(".npy"): member for member in archive.namelist()}
            for ours, name in _wanted(path, members).items():
                with archive.open(members[name]) as file:
                    arrays[ours] = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise RdcmhError(f"Cannot read {path}: {error.strerror or error}.") from error
    except MemoryError as error:
        raise RdcmhError(f"{path} holds an array too large for this machine's memory.") from error
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise RdcmhError(
                f"{path}: '{name}' holds pickled objects, which are never loaded. Save numbers or strings."
            ) from error
        raise RdcmhError(
            f"{path} is damaged or not an .npz file ({error}). Save it with np.savez."
        ) from error
    return arrays if "format_version" in arrays or "codebooks" in arrays else with_a_row_an_item(arrays)


def _assemble(arrays: dict[str, np.ndarray], *, ours: bool) -> Codes:
    # As a matrix, such an array is the codes of a modality named "groups".
    groups = {n: a for n, a in arrays.items() if n in ("query_groups", "database_groups") and a.ndim == 1}
    not_codes = ("query_labels", "database_labels", "query_ids", "database_ids", *groups)
    raw = {n: a for n, a in arrays.items() if n.startswith(("query_", "database_")) and n not in not_codes}
    outputs = _with_prefix(arrays, "outputs_")
    codebooks = arrays.get("codebooks")
    queries = list(_with_prefix(raw, "query_").values()) or ([] if codebooks is None else [*outputs.values()])
    if not queries or not raw:
        raise RdcmhError("Codes are missing. Add 'query_<modality>' and 'database_<modality>'.")
    for name, array in (raw if codebooks is None else raw | outputs).items():
        if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.shape[1]:
            raise RdcmhError(f"'{name}' must be numbers, a row an item, not {array.dtype} {array.shape}.")

    bits = as_bits(arrays["bits"]) if "bits" in arrays else None
    if ours and bits:
        codes = raw
    elif codebooks is None:
        bits, codes = as_packed(raw, bits)
    else:
        codes = {name: as_word_indices(name, array) for name, array in raw.items()}
        bits = bits or 8 * next(iter(codes.values())).shape[1]

    database = _with_prefix(codes, "database_")
    query_labels, database_labels = as_multi_hot(
        arrays.get("query_labels"),
        arrays.get("database_labels"),
        query_rows=len(queries[0]),
        database_rows=len(next(iter(database.values()), ())),
        known_multi_hot=ours,
    )
    unified = database.pop("unified", None)
    return Codes(
        bits=bits,
        query=_with_prefix(codes, "query_"),
        database=database,
        query_labels=query_labels,
        database_labels=database_labels,
        query_ids=arrays.get("query_ids"),
        database_ids=arrays.get("database_ids"),
        unified=unified,
        codebooks=codebooks,
        query_outputs=outputs or None,
        query_groups=groups.get("query_groups"),
        database_groups=groups.get("database_groups"),
    )


def _with_prefix(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
