"""A frozen network's features, kept on disk by each item's content."""

import hashlib
import logging
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from rdcmh_jax.files import cache_dir

logger = logging.getLogger(__name__)

MAX_VARIABLES = 999  # in one statement, before SQLite 3.32


def network_identity(name: str, size: tuple[int, ...], text: str, weights: Mapping[str, Any]) -> str:
    """Names a network by all that its features depend on. `text` is its tokenizer or a checksum."""
    digest = hashlib.sha256(f"{size}{text}".encode())
    for array in _arrays(weights):
        digest.update(np.ascontiguousarray(array).data)
    return f"{name}-{digest.hexdigest()[:16]}"


def _arrays(tree: Mapping[str, Any]) -> Iterator[np.ndarray]:
    for _, part in sorted(tree.items()):
        yield from _arrays(part) if isinstance(part, Mapping) else [part]


class FeatureCache:
    """One SQLite file a network. With no `identity`, or once the file fails, it holds nothing."""

    def __init__(self, identity: str | None) -> None:
        self._path = cache_dir("features") / f"{identity}.sqlite"
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        if identity:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._connection = sqlite3.connect(self._path, timeout=60, check_same_thread=False)
            except (OSError, sqlite3.Error) as error:
                self._give_up(error)
        self._run("CREATE TABLE IF NOT EXISTS features (digest BLOB PRIMARY KEY, vector BLOB)", [()])

    def get(self, digests: Sequence[bytes]) -> list[np.ndarray | None]:
        found: dict[bytes, bytes] = {}
        for start in range(0, len(digests), MAX_VARIABLES):
            some = digests[start : start + MAX_VARIABLES]
            query = f"SELECT digest, vector FROM features WHERE digest IN ({','.join('?' * len(some))})"
            found.update(self._run(query, [some]))
        return [np.frombuffer(found[digest], np.float32) if digest in found else None for digest in digests]

    def put(self, digests: Sequence[bytes], features: np.ndarray) -> None:
        rows = [(digest, vector.tobytes()) for digest, vector in zip(digests, features, strict=True)]
        self._run("INSERT OR IGNORE INTO features VALUES (?, ?)", rows)

    def _run(self, statement: str, arguments: Sequence[Sequence[bytes]]) -> list[tuple[bytes, bytes]]:
        with self._lock:
            if self._connection is None:
                return []
            try:
                with self._connection:
                    return [
                        row for values in arguments for row in self._connection.execute(statement, values)
                    ]
            except sqlite3.Error as error:
                self._give_up(error)
                return []

    def _give_up(self, error: Exception) -> None:
        logger.warning("Going on without the feature cache %s: %s. It is safe to delete.", self._path, error)
        self.__exit__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
