"""The linear algebra that the baselines share, at full precision on every device."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rdcmh_jax.core.hamming import EXACT

dot = partial(jnp.matmul, precision=EXACT)


def unit_rows(x: Float[Array, "n width"]) -> Float[Array, "n width"]:
    """Returns rows at length 1, with a gradient that stays finite at 0."""
    return x * jax.lax.rsqrt(jnp.sum(x**2, axis=1, keepdims=True) + 1e-6)


def mean_where(values: Array, chosen: Array) -> Float[Array, ""]:
    """Returns the mean of the chosen values, or 0 if there is none."""
    return jnp.sum(values * chosen) / jnp.maximum(chosen.sum(), 1)


def leading_pair(
    multiply: Callable[[Array], Array], start: Float[Array, " columns"], iterations: int
) -> tuple[Float[Array, " rows"], Float[Array, " columns"]]:
    """Returns the first left and right singular vectors of a linear map, by power iteration."""
    transposed = jax.linear_transpose(multiply, start)
    right = jax.lax.fori_loop(0, iterations, lambda _, v: _unit(transposed(_unit(multiply(v)))[0]), start)
    return _unit(multiply(right)), right


def _unit(vector: Array) -> Array:
    return vector / (jnp.linalg.norm(vector) + 1e-30)
