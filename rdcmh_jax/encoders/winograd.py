"""A 3x3 convolution with half the multiplications: Winograd's F(4, 3), down the rows of the map.

Across the columns too, it would spend on a CPU more in moving data than it saves.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from rdcmh_jax.encoders.convolution import convolve

# Toom-Cook's evaluation at 0, 1, -1, 2, -2 and infinity, and the interpolation that undoes it.
INPUT_MIX = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
KERNEL_MIX = (
    (1 / 4, 0, 0),
    (-1 / 6, -1 / 6, -1 / 6),
    (-1 / 6, 1 / 6, -1 / 6),
    (1 / 24, 1 / 12, 1 / 6),
    (1 / 24, -1 / 12, 1 / 6),
    (0, 0, 1),
)
OUTPUT_MIX = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))
TILE = len(OUTPUT_MIX)


def convolve_3x3(
    x: Float[Array, "batch height width channels"], kernel: Float[Array, "3 3 channels features"]
) -> Float[Array, "batch height width features"]:
    """With a stride and a padding of 1. Each tile of four rows takes six products of rows, not twelve."""
    batch, height, width, _ = x.shape
    covered = height + -height % TILE
    x = jnp.pad(x, [(0, 0), (1, covered + 1 - height), (0, 0), (0, 0)])
    rows = _mix(INPUT_MIX, [x[:, row : row + covered : TILE] for row in range(TILE + 2)])
    products = [
        convolve(row, taps[None], (1, 1), [(0, 0), (1, 1)])
        for row, taps in zip(rows, _mix(KERNEL_MIX, list(kernel)), strict=True)
    ]
    return jnp.stack(_mix(OUTPUT_MIX, products), axis=2).reshape(batch, covered, width, -1)[:, :height]


def _mix(matrix: Sequence[Sequence[float]], arrays: list[Array]) -> list[Array]:
    """A matrix product, written as sums so that XLA fuses it with the slicing."""
    return [
        jnp.asarray(sum(weight * array for weight, array in zip(row, arrays, strict=True) if weight))
        for row in matrix
    ]
