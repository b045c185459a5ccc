"""A convolution that stays fast on the last, tiny maps of a small picture."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def convolve(
    x: Float[Array, "batch height width channels"],
    kernel: Float[Array, "rows columns channels features"],
    strides: Sequence[int],
    padding: str | Sequence[tuple[int, int]],
    **options: Any,
) -> Float[Array, "batch new_height new_width features"]:
    """`lax.conv_general_dilated` with no dilation or groups.

    On a CPU, XLA is some twenty times slower when the map is smaller than the kernel. Such a map's patches
    are laid side by side here, for one matrix product.
    """
    rows, columns = kernel.shape[:2]
    if x.shape[1] >= rows and x.shape[2] >= columns:
        options["dimension_numbers"] = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(x, kernel, strides, padding, **options)
    if isinstance(padding, str):
        padding = jax.lax.padtype_to_pads(x.shape[1:3], (rows, columns), strides, padding)
    x = jnp.pad(x, [(0, 0), *padding, (0, 0)])
    height, width = x.shape[1] - rows + 1, x.shape[2] - columns + 1
    patches = [
        x[:, row : row + height : strides[0], column : column + width : strides[1]]
        for row in range(rows)
        for column in range(columns)
    ]
    return jnp.concatenate(patches, axis=-1) @ kernel.reshape(-1, kernel.shape[-1])
