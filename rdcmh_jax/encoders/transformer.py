"""The parts that the transformers share."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rdcmh_jax.core.devices import has_fast_bfloat16

Tokens = Float[Array, "batch tokens width"]
Heads = Float[Array, "batch tokens heads width"]
Mask = Bool[Array, "batch tokens tokens"]


def layer_norm(x: Array, epsilon: float, name: str) -> Array:
    # The fast variance cancels badly on the very large activations that pretrained transformers have.
    return nn.LayerNorm(epsilon, dtype=x.dtype, use_fast_variance=False, name=name)(x)


def unit_length(x: Float[Array, "... width"]) -> Float[Array, "... width"]:
    # The floor is inside the root, so that a row of zeros has a finite gradient too.
    return x / jnp.sqrt(jnp.maximum(jnp.square(x).sum(axis=-1, keepdims=True), 1e-12))


def embed_tokens(words: Array, places: Array, ids: Array, positions: Array) -> Tokens:
    """Adds each token's embedding to its position's. Padding gets the first word's, which nothing reads."""
    return jnp.take(words, ids, axis=0, mode="clip") + jnp.take(places, positions, axis=0, mode="clip")


def same_text(slots: Int[Array, "batch tokens"]) -> Mask:
    """Lets a token attend to its own text alone, and padding to padding."""
    return slots[:, :, None] == slots[:, None, :]


def attend(query: Heads, key: Heads, value: Heads, mask: Mask | None) -> Heads:
    """Computes attention. Dividing after mixing makes it a third quicker on a CPU than JAX's own."""
    query, key, value = (each.swapaxes(1, 2) for each in (query * query.shape[-1] ** -0.5, key, value))
    scores = jnp.matmul(query, key.mT, preferred_element_type=jnp.float32)
    if mask is not None:
        scores += jnp.where(mask[:, None], 0, -1e30)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(axis=-1, keepdims=True)))
    mixed = weights.astype(value.dtype) @ value / weights.sum(axis=-1, keepdims=True)
    return mixed.astype(value.dtype).swapaxes(1, 2)


def gelu(x: Array) -> Array:
    """Computes the exact GELU. `nn.gelu` goes through `erfc`, which takes a CPU longer."""
    return x / 2 * (1 + jax.lax.erf(x * 0.5**0.5))


class Dense(nn.Module):
    """A dense layer that multiplies in bfloat16 if its input or its kernel is so, and sums in float32.

    A CPU does that twice as fast as a product whose result is bfloat16 too.
    """

    width: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (x.shape[-1], self.width))
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        dtype = jnp.bfloat16 if kernel.dtype == jnp.bfloat16 else x.dtype
        product = jnp.matmul(x.astype(dtype), kernel.astype(dtype), preferred_element_type=jnp.float32)
        return (product + bias).astype(x.dtype)


def with_fast_kernels(variables: dict[str, Any]) -> dict[str, Any]:
    """Rounds the kernels of a transformer's blocks to bfloat16, if the device multiplies those faster."""

    def rounded(path: tuple[Any, ...], array: Any) -> Any:
        is_kernel = path[1].key.startswith("block_") and path[-1].key == "kernel"
        return array.astype(jnp.bfloat16) if is_kernel else array

    return jax.tree.map_with_path(rounded, variables) if has_fast_bfloat16() else variables


class SelfAttention(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, x: Tokens, mask: Mask | None = None) -> Tokens:
        batch, tokens, width = x.shape
        query, key, value = (
            Dense(width, name=name)(x).reshape(batch, tokens, self.heads, width // self.heads)
            for name in ("query", "key", "value")
        )
        mixed = attend(query, key, value, mask)
        return Dense(width, name="output")(mixed.reshape(x.shape))


class FeedForward(nn.Module):
    activation: Callable[[Array], Array] = gelu
    hidden: int = 0  # four times the width, unless it is given

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        hidden = Dense(self.hidden or 4 * x.shape[-1], name="expand")(x)
        return Dense(x.shape[-1], name="contract")(self.activation(hidden))
