"""Runs the sign step over many rows: in chunks of one shape, each divided among the devices."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from rdcmh_jax.core.devices import AXIS, over_all_devices, own_shard, to_numpy
from rdcmh_jax.core.sign_step import label_codes, label_moments, sign_step

CHUNK = 1024


@over_all_devices
def chunk_moments(_: int, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.lax.psum(label_moments(*chunk), AXIS)


@over_all_devices
def chunk_signs(shared: tuple[Array, float], chunk: tuple[Array, Array]) -> Array:
    codes_of_labels, label_pull = shared
    return jax.lax.all_gather(sign_step(*chunk, codes_of_labels, label_pull=label_pull), AXIS, tiled=True)


def update_codes(summed: np.ndarray, labels: np.ndarray, label_pull: float) -> np.ndarray:
    """Returns B, as int8 of +-1, from the modalities' summed outputs."""
    size = CHUNK + -CHUNK % jax.device_count()

    def chunks() -> Iterator[Any]:
        own = own_shard(np.arange(size))
        for start in range(0, len(summed), size):
            parts = (array[start : start + size].astype(np.float32) for array in (summed, labels))
            yield tuple(np.pad(part, ((0, size - len(part)), (0, 0)))[own] for part in parts)

    codes_of_labels = np.zeros((labels.shape[1], summed.shape[1]), np.float32)
    if label_pull and labels.shape[1]:
        gram, moment = 0, 0
        for chunk in chunks():
            chunk_gram, chunk_moment = to_numpy(chunk_moments(0, chunk))
            gram, moment = gram + chunk_gram, moment + chunk_moment
        codes_of_labels = np.asarray(label_codes(gram, moment))
    shared = (codes_of_labels, np.float32(label_pull))
    return np.concatenate([to_numpy(chunk_signs(shared, chunk)) for chunk in chunks()])[: len(summed)]
