"""Binary codes and the distance between them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A TPU multiplies in bfloat16 unless asked, which is too coarse for what feeds an exponent or a solve.
EXACT = jax.lax.Precision.HIGHEST


def binarize(outputs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """+1 where an output is positive, else -1.

    >>> binarize(jnp.array([0.3, 0.0, -2.0])).tolist()
    [1.0, -1.0, -1.0]
    """
    return jnp.where(outputs > 0, 1.0, -1.0).astype(outputs.dtype)


def straight_through_sign(outputs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns `binarize` in value and the identity in gradient, as Eq. 9 to 11 assume."""
    return binarize(outputs) + (outputs - jax.lax.stop_gradient(outputs))


def hamming_distance(a: Float[Array, "n bits"], b: Float[Array, "m bits"]) -> Float[Array, "n m"]:
    """Returns `dH(a, b) = (bits - a.b) / 2`: exact for codes of +-1, and a relaxation between them.

    >>> hamming_distance(jnp.array([[1.0, 1, -1]]), jnp.array([[1.0, 1, -1], [-1, 1, 1]])).tolist()
    [[0.0, 2.0]]
    """
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"Codes of {a.shape[-1]} and {b.shape[-1]} bits cannot be compared.")
    return (a.shape[-1] - jnp.matmul(a, b.T, precision=EXACT)) / 2
