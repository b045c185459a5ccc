"""The folder of results: a JSON file a run, shared safely by several processes."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import filelock

from rdcmh_jax.config.automatic import chosen_only, plain
from rdcmh_jax.config.overrides import flatten
from rdcmh_jax.config.schema import INCIDENTAL, Config, Settings
from rdcmh_jax.config.version_1 import IMPLIED
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation.codes import Codes, write_codes
from rdcmh_jax.experiments import version_1
from rdcmh_jax.experiments.manifest import WAIT_SECONDS, check_same, read_versioned
from rdcmh_jax.files import write_json
from rdcmh_jax.folders import FolderKind

FORMAT_VERSION, RECORD_VERSION = 2, 1
MANIFEST_KEYS = ("config", "data", "parts")
KIND = FolderKind(
    what="a folder of experiments",
    argument="out",
    marker="experiment.json",
    is_marker=lambda saved: all(key in saved for key in ("format_version", *MANIFEST_KEYS)),
    names=("runs", "codes", "runs.csv", "tables.md", "tables.tex", "report.html"),
)
FOLDER_LOCK = ".locks/folder"
MAY_CHANGE = (*INCIDENTAL, "bits", "seed", "method")


@dataclasses.dataclass(frozen=True)
class Record:
    """A run that ended, with its `metrics` or its `error`."""

    key: str
    seed: int
    settings: Settings
    ended: float  # Unix time
    total_seconds: float  # with features and scoring
    training_seconds: float = 0.0
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    error: str = ""


@dataclasses.dataclass(frozen=True)
class Request:
    """What a folder's tables are to show. It adds up over calls."""

    parts: Mapping[str, Sequence[int]]  # the code lengths of each
    own_rows: Mapping[str, Mapping[str, Settings]]  # by part, then "BITS METHOD": a user's method's settings
    note: str = ""


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._manifest = folder, folder / KIND.marker

    def run_lock(self, key: str, seed: int) -> filelock.BaseFileLock:
        """The operating system frees it when its process dies, however it dies."""
        return filelock.FileLock(self.folder / ".locks" / f"{key}-seed{seed}")

    def locked(self) -> AbstractContextManager[None]:
        return KIND.locked(self.folder, wait_seconds=WAIT_SECONDS, lock=FOLDER_LOCK)

    def is_version_1(self) -> bool:
        return KIND.check(self.folder) and self._read_manifest()["format_version"] == 1

    def claim(self, config: Config, data: dict[str, str], request: Request) -> None:
        """Adds to the folder's tables, once sure that it holds this experiment."""
        settings = plain(flatten(chosen_only(config)))
        with KIND.claim(self.folder, wait_seconds=WAIT_SECONDS, lock=FOLDER_LOCK) as held:
            fresh = {"format_version": FORMAT_VERSION, "config": settings, "data": data, "parts": {}}
            manifest: dict[str, Any] = self._read_manifest() if held else fresh
            saved = plain(flatten(Config())) | manifest["config"]
            if manifest["format_version"] == 1:
                saved, settings = (_as_version_1(each) for each in (saved, plain(flatten(config))))
            check_same(self.folder, manifest | {"config": saved}, settings, data, MAY_CHANGE)
            for part, bits in request.parts.items():
                manifest["parts"][part] = sorted({*manifest["parts"].get(part, ()), *bits})
            for part, rows in request.own_rows.items():
                manifest.setdefault("own_rows", {}).setdefault(part, {}).update(rows)
            write_json(self._manifest, manifest | ({"note": request.note} if request.note else {}))

    def request(self) -> Request:
        """All that has ever been asked for."""
        manifest = self._read_manifest()
        return Request(manifest["parts"], manifest.get("own_rows", {}), manifest.get("note", ""))

    def get(self, key: str, seed: int) -> Record | None:
        path = self._path(key, seed)
        return _read_record(path) if path.exists() else None

    def put(self, record: Record) -> None:
        content = {"format_version": RECORD_VERSION, **dataclasses.asdict(record)}
        write_json(self._path(record.key, record.seed), content)

    def put_codes(self, key: str, seed: int, codes: Codes) -> None:
        """Keeps a run's codes, from which any other score can be computed later."""
        write_codes(self.codes_path(key, seed), dataclasses.replace(codes, query_ids=None, database_ids=None))

    def codes_path(self, key: str, seed: int) -> Path:
        return self.folder / "codes" / f"{key}-seed{seed}.npz"

    def records(self) -> list[Record]:
        records = map(_read_record, (self.folder / "runs").glob("[!.]*.json"))
        # A copy of a file is still one run.
        unique = {(record.key, record.seed): record for record in records}
        return [unique[name] for name in sorted(unique)]

    def _path(self, key: str, seed: int) -> Path:
        return self.folder / "runs" / f"{key}-seed{seed}.json"

    def _read_manifest(self) -> dict[str, Any]:
        return read_versioned(self._manifest, FORMAT_VERSION, MANIFEST_KEYS)


def _as_version_1(settings: Settings) -> Settings:
    """What is automatic now, and was fixed or no setting at all then, takes the value that it had."""
    return version_1.FIXED | IMPLIED | {key: value for key, value in settings.items() if value is not None}


def _read_record(path: Path) -> Record:
    names = [field.name for field in dataclasses.fields(Record)]
    try:
        content = read_versioned(path, RECORD_VERSION, names)
    except RdcmhError as error:
        raise RdcmhError(f"{error} To do that run again, delete the file.") from error
    return Record(**{name: content[name] for name in names})
