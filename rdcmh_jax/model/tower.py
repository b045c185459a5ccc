"""One modality's whole path, from raw rows to real-valued outputs."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Features, Modality, Texts, dense_rows
from rdcmh_jax.encoders.heads import Head
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.model.extractor import Extractor
from rdcmh_jax.model.scaler import Scaler, register_with_jax
from rdcmh_jax.model.storage import Parts

if TYPE_CHECKING:
    from rdcmh_jax.core.devices import RowMapper
    from rdcmh_jax.encoders.user_module import ModuleHead

CHUNK = 2048
FEW_ROWS = 4
HEAD_BATCH = 256


@dataclass(frozen=True)
class UnitLength:
    """The head of an embedding model's tower. It has no weights, and scales each row to length 1."""

    width: int
    weights: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Tower:
    """Turns items into features with `extractor`, and those into outputs with `scaler` and `head`."""

    extractor: Extractor
    scaler: Scaler
    head: "Head | ModuleHead | UnitLength"

    @classmethod
    def embedding(cls, extractor: Extractor, width: int) -> "Tower":
        """Makes the tower for an extractor whose `width` features are already an embedding."""
        return cls(extractor, Scaler.identity(width), UnitLength(width))

    @property
    def kind(self) -> str:
        return self.extractor.kind

    @property
    def feature_width(self) -> int:
        """How many numbers the extractor gives, or the user must give, for an item."""
        return len(self.scaler.mean)

    @property
    def width(self) -> int:
        """How many outputs an item has."""
        return self.head.width

    def parts(self) -> Parts:
        settings, weights = self.extractor.parts()
        if isinstance(self.head, UnitLength):
            return settings | {"embedding_width": self.width}, {"backbone": weights}
        settings |= {"hellinger": self.scaler.hellinger, **self.head.settings()}
        arrays = {"mean": self.scaler.mean, "scale": self.scaler.scale, "head": self.head.weights}
        return settings, {"backbone": weights, **arrays}

    @classmethod
    def from_parts(cls, settings: dict[str, Any], arrays: dict[str, Any], module: Any = None) -> "Tower":
        """`module` is the user's own encoder, if the tower was trained with one."""
        extractor = Extractor.from_parts(settings, arrays.get("backbone", {}))
        if "embedding_width" in settings:
            return cls.embedding(extractor, settings["embedding_width"])
        head: Head | ModuleHead
        if "module" in settings:
            from rdcmh_jax.encoders import user_module

            head = user_module.ModuleHead.from_parts(settings, arrays["head"], module, len(arrays["mean"]))
        else:
            head = Head.from_parts(settings, arrays["head"])
        return cls(extractor, Scaler(arrays["mean"], arrays["scale"], settings["hellinger"]), head)

    def as_modality(self, items: Any) -> Modality:
        """Wraps what a user passes, one item or many, and refuses the wrong kind or width."""
        if not isinstance(items, Modality):
            items = {"features": _features, "text": _texts, "image": _images}[self.kind](items)
        if items.kind != self.kind:
            raise RdcmhError(f"The model takes {self.kind} here, and was given {items.kind}.")
        if isinstance(items, Features) and items.values.shape[1] != self.feature_width:
            raise RdcmhError(
                f"The model takes {self.feature_width} features a row, not {items.values.shape[1]}."
            )
        return items

    def output_chunks(self, modality: Modality, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yields the rows' outputs, a chunk at a time, so that memory stays bounded."""
        for start in range(0, len(rows), CHUNK):
            chunk = rows[start : start + CHUNK]
            features = dense_rows(self.extractor.features(modality.take(chunk), quiet=True), slice(None))
            finite = np.isfinite(features).all(axis=1)
            if not finite.all():
                raise RdcmhError(f"Row {chunk[np.argmin(finite)]} (from 0) has a NaN or infinite feature.")
            if isinstance(self.head, UnitLength) and not (usable := features.any(axis=1)).all():
                raise RdcmhError(
                    f"Row {chunk[np.argmin(usable)]} (from 0) is all zeros, so it has no direction."
                )
            yield self.outputs_of(features)

    def outputs_of(self, features: np.ndarray) -> np.ndarray:
        if isinstance(self.head, UnitLength):
            return unit_length(features)
        if len(features) <= FEW_ROWS and self.head.runs_on_numpy:  # quicker than importing or calling JAX
            return np.asarray(self.head.apply(self.head.weights, self.scaler(features)), np.float32)
        return self.network(features)

    @cached_property
    def network(self) -> "RowMapper":
        from rdcmh_jax.core.devices import RowMapper

        register_with_jax()
        head = self.head
        assert not isinstance(head, UnitLength)
        weights = (self.scaler, head.weights)
        return RowMapper(lambda weights, x: head.apply(weights[1], weights[0](x)), weights, HEAD_BATCH)


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """Scales each row to length 1, as float32. A row of zeros stays as it is."""
    # In float64, the squares of very large or very small float32 numbers neither overflow nor vanish.
    lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors, dtype=np.float64))[..., None]
    return np.divide(vectors, np.where(lengths > 0, lengths, 1), out=np.empty(vectors.shape, np.float32))


def _features(items: Any) -> Features:
    if scipy.sparse.issparse(items):
        return Features(scipy.sparse.csr_array(items))
    try:
        values = np.atleast_2d(np.asarray(items))
    except ValueError as error:
        raise RdcmhError("Rows of features must all have the same length.") from error
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise RdcmhError(
            "The model was trained on ready features: give numbers, as an array of (rows, features)."
        )
    return Features(values)


def _texts(items: Any) -> Texts:
    texts = [items] if isinstance(items, str) or not hasattr(items, "__iter__") else list(items)
    if not all(isinstance(text, str) for text in texts):
        raise RdcmhError("The model was trained on raw text: give a string or a list of strings.")
    return Texts(texts)


def _images(items: Any) -> Images:
    one_array = isinstance(items, np.ndarray) and items.dtype == np.uint8 and items.ndim < 4
    single = one_array or isinstance(items, str | bytes | os.PathLike) or not hasattr(items, "__iter__")
    return Images.of([items] if single else list(items))
