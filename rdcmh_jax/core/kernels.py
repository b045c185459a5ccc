"""Radial kernels, and ridge regression with them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rdcmh_jax.core.hamming import EXACT


def distances(
    a: Float[Array, "n width"], b: Float[Array, "m width"], *, squared: bool
) -> Float[Array, "n m"]:
    """Euclidean distances between rows.

    >>> distances(jnp.array([[3.0, 4.0]]), jnp.zeros((1, 2)), squared=False).tolist()
    [[5.0]]
    """
    squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1) - 2 * jnp.matmul(a, b.T, precision=EXACT)
    return jnp.maximum(squares, 0) if squared else jnp.sqrt(jnp.maximum(squares, 1e-12))


@jax.jit
def laplacian_gram(
    anchors: Float[Array, "n width"], sharpness: float
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """`exp(-gamma * distance)` among the anchors, and gamma: `sharpness` over their mean distance."""
    between = distances(anchors, anchors, squared=False)
    gamma = sharpness / jnp.maximum(between.mean(), 1e-3)
    return jnp.exp(-gamma * between), gamma


@jax.jit
def cross_fitted_ridge(
    gram: Float[Array, "n n"], targets: Float[Array, "n outputs"], ridge: float
) -> tuple[Float[Array, "n outputs"], Float[Array, "n outputs"]]:
    """Kernel ridge regression's coefficients, and its prediction for each row when that is left out."""
    identity = jnp.eye(len(gram))
    factor = jnp.linalg.cholesky(gram + ridge * identity)
    inverse_factor = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    halfway = jnp.matmul(inverse_factor, targets, precision=EXACT)
    coefficients = jnp.matmul(halfway.T, inverse_factor, precision=EXACT).T
    return coefficients, targets - coefficients / jnp.sum(inverse_factor**2, axis=0)[:, None]
