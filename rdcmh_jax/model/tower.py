"""One modality's whole path, from raw rows to real-valued outputs."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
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
class Tower:
    extractor: Extractor
    scaler: Scaler
    head: "Head | ModuleHead"

    @property
    def kind(self) -> str:
        return self.extractor.kind

    def parts(self) -> Parts:
        settings, weights = self.extractor.parts()
        settings |= {"hellinger": self.scaler.hellinger, **self.head.settings()}
        arrays = {"mean": self.scaler.mean, "scale": self.scaler.scale, "head": self.head.weights}
        return settings, {"backbone": weights, **arrays}

    @classmethod
    def from_parts(cls, settings: dict[str, Any], arrays: dict[str, Any], module: Any = None) -> "Tower":
        """`module` is the user's own encoder, if the tower was trained with one."""
        head: Head | ModuleHead
        if "module" in settings:
            from rdcmh_jax.encoders import user_module

            head = user_module.ModuleHead.from_parts(settings, arrays["head"], module, len(arrays["mean"]))
        else:
            head = Head.from_parts(settings, arrays["head"])
        return cls(
            Extractor.from_parts(settings, arrays.get("backbone", {})),
            Scaler(arrays["mean"], arrays["scale"], settings["hellinger"]),
            head,
        )

    def as_modality(self, items: Any) -> Modality:
        """Wraps what a user passes, one item or many, and refuses the wrong kind or width."""
        if not isinstance(items, Modality):
            items = {"features": _features, "text": _texts, "image": _images}[self.kind](items)
        if items.kind != self.kind:
            raise RdcmhError(f"The model takes {self.kind} here, and was given {items.kind}.")
        if isinstance(items, Features) and items.values.shape[1] != len(self.scaler.mean):
            raise RdcmhError(
                f"The model takes {len(self.scaler.mean)} features a row, not {items.values.shape[1]}."
            )
        return items

    def output_chunks(self, modality: Modality, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The rows' outputs, a chunk at a time, so that memory stays bounded."""
        for start in range(0, len(rows), CHUNK):
            chunk = rows[start : start + CHUNK]
            features = dense_rows(self.extractor.features(modality.take(chunk), quiet=True), slice(None))
            finite = np.isfinite(features).all(axis=1)
            if not finite.all():
                raise RdcmhError(f"Row {chunk[np.argmin(finite)]} (from 0) has a NaN or infinite feature.")
            yield self.outputs_of(features)

    def outputs_of(self, features: np.ndarray) -> np.ndarray:
        if len(features) <= FEW_ROWS and self.head.runs_on_numpy:  # quicker than importing or calling JAX
            return np.asarray(self.head.apply(self.head.weights, self.scaler(features)), np.float32)
        return self.network(features)

    @cached_property
    def network(self) -> "RowMapper":
        from rdcmh_jax.core.devices import RowMapper

        register_with_jax()
        weights = (self.scaler, self.head.weights)
        return RowMapper(lambda weights, x: self.head.apply(weights[1], weights[0](x)), weights, HEAD_BATCH)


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
