"""From queries to the outputs of an index's model, which is loaded at its first use."""

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.store.folder import Manifest, damaged

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model


class Query(NamedTuple):
    """`outputs` is None for a `text` of which the model knows no word, and `ignored` are the words it lacks.

    A query by id has the item's `row`.
    """

    outputs: np.ndarray | None
    text: str | None = None
    ignored: tuple[str, ...] = ()
    row: int | None = None


class QueryEncoder:
    def __init__(
        self, folder: Path, manifest: Manifest, model: "Model | None", encoders: Mapping[str, Any] | None
    ) -> None:
        self.loaded_model = model
        self._folder, self._manifest, self._encoders = folder, manifest, encoders
        self._lock = threading.Lock()

    @property
    def model(self) -> "Model":
        with self._lock:
            if self.loaded_model is None:
                from rdcmh_jax.model.model import load_model, model_fingerprint

                model = load_model(self._folder / self._manifest.data / "model", encoders=self._encoders)
                self._check(model_fingerprint(model))
                self.loaded_model = model
            return self.loaded_model

    def width(self, modality: str) -> int:
        """How many features the modality takes."""
        return len(self.model.tower(modality).scaler.mean)

    def encode(self, modality: str, values: Any) -> list[Query]:
        """`values` are one query or many, as `Model.encode` takes them."""
        tower = self.model.tower(modality)
        wrapped: Any = tower.as_modality(values)
        if wrapped.kind != "text":
            return [Query(outputs) for outputs in _finite(self.model.outputs(modality, wrapped))]
        texts = list(wrapped.values)
        known = self.model.knows(modality, texts)
        outputs = iter(_finite(self.model.outputs(modality, wrapped.take(np.flatnonzero(known)))))
        return [
            Query(next(outputs) if usable else None, text, tuple(tower.extractor.ignored_words(text)))
            for text, usable in zip(texts, known, strict=True)
        ]

    def _check(self, fingerprint: str) -> None:
        if fingerprint != self._manifest.model_fingerprint:
            raise damaged(self._folder, "its model is not the one that made its codes")


def _finite(outputs: np.ndarray) -> np.ndarray:
    if not np.isfinite(outputs).all():
        raise RdcmhError("The query's features are too large for the model. Scale them as in training.")
    return outputs
