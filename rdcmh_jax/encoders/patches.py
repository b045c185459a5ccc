"""From a picture's patches to a vision transformer's tokens."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.encoders.transformer import Tokens


def with_positions(
    patches: Float[Array, "batch rows columns width"],
    class_token: Float[Array, " width"],
    positions: Float[Array, "tokens width"],
) -> Tokens:
    """Puts the class token before the patches' tokens, and adds each one's position embedding."""
    batch, rows, columns, width = patches.shape
    stretched = stretched_positions(positions[1:], rows, columns)
    first = jnp.broadcast_to(class_token + positions[0], (batch, 1, width))
    rest = (patches + stretched).reshape(batch, rows * columns, width)
    return jnp.concatenate([first, rest], axis=1).astype(patches.dtype)


def stretched_positions(
    positions: Float[Array, "tokens width"], rows: int, columns: int
) -> Float[Array, "rows columns width"]:
    """Resamples a square grid of position embeddings to a picture's grid of patches."""
    grid = math.isqrt(len(positions))
    square = positions.reshape(grid, grid, -1)
    if (rows, columns) == (grid, grid):
        return square
    matrices = bicubic_matrix(grid, rows), bicubic_matrix(grid, columns)
    return jnp.einsum("rh,cw,hwd->rcd", *matrices, square, precision="highest")


def bicubic_matrix(source: int, target: int) -> Float[np.ndarray, "target source"]:
    """Resamples an axis as PyTorch does. `jax.image.resize` has another cubic (-0.5) and other edges."""
    centres = (np.arange(target) + 0.5) * source / target - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, 3)
    distance, a = np.abs(taps - centres[:, None]), -0.75
    weights = np.where(
        distance <= 1, np.polyval([a + 2, -(a + 3), 0, 1], distance), a * np.polyval([1, -5, 8, -4], distance)
    )
    matrix = np.zeros((target, source), np.float32)
    np.add.at(matrix, (np.arange(target)[:, None], taps.clip(0, source - 1)), weights)
    return matrix
