"""The two halves of a transformer block, which DINOv2 and MiniLM share."""

import flax.linen as nn
import jax
from jaxtyping import Array, Bool, Float

Tokens = Float[Array, "batch tokens width"]


def layer_norm(x: Tokens, epsilon: float, name: str) -> Tokens:
    # The fast variance cancels badly on the very large activations that pretrained transformers have.
    return nn.LayerNorm(epsilon, dtype=x.dtype, use_fast_variance=False, name=name)(x)


class SelfAttention(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, x: Tokens, present: Bool[Array, "batch tokens"] | None = None) -> Tokens:
        batch, tokens, width = x.shape
        query, key, value = (
            nn.Dense(width, dtype=x.dtype, name=name)(x).reshape(
                batch, tokens, self.heads, width // self.heads
            )
            for name in ("query", "key", "value")
        )
        mask = None if present is None else present[:, None, None, :]
        mixed = jax.nn.dot_product_attention(query, key, value, mask=mask)
        return nn.Dense(width, dtype=x.dtype, name="output")(mixed.reshape(x.shape))


class FeedForward(nn.Module):
    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        hidden = nn.Dense(4 * x.shape[-1], dtype=x.dtype, name="expand")(x)
        return nn.Dense(x.shape[-1], dtype=x.dtype, name="contract")(nn.gelu(hidden, approximate=False))
