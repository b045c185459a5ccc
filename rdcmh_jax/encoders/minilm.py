"""MiniLM-L6 (Wang et al., 2020) as Sentence Transformers uses it: a six-block BERT, mean pooled."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from rdcmh_jax.encoders.inputs import Pooled
from rdcmh_jax.encoders.transformer import FeedForward, SelfAttention, Tokens, layer_norm
from rdcmh_jax.errors import RdcmhError

VOCABULARY, MAX_TOKENS, WIDTH, HEADS, DEPTH, EPSILON = 30522, 512, 384, 12, 6, 1e-12

TokenIds = Int[Array, "batch tokens"]


class TokenEmbedding(nn.Module):
    @nn.compact
    def __call__(self, ids: TokenIds) -> Tokens:
        words, positions, segments = (
            self.param(name, nn.initializers.normal(0.02), (rows, WIDTH))
            for name, rows in (("words", VOCABULARY), ("positions", MAX_TOKENS), ("segments", 2))
        )
        x = jnp.take(words, ids, axis=0) + positions[: ids.shape[1]] + segments[0]
        return layer_norm(x, EPSILON, "norm")


class PostNormBlock(nn.Module):
    @nn.compact
    def __call__(self, x: Tokens, present: Bool[Array, "batch tokens"]) -> Tokens:
        x = layer_norm(x + SelfAttention(HEADS, name="attention")(x, present), EPSILON, "norm1")
        return layer_norm(x + FeedForward(name="mlp")(x), EPSILON, "norm2")


class MiniLm(nn.Module):
    """Gives the mean token at unit length. Id 0 is padding, and a row of padding alone gives zeros."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, inputs: TokenIds, *, train: bool = False) -> Pooled:
        if inputs.ndim != 2 or not jnp.issubdtype(inputs.dtype, jnp.integer):
            raise RdcmhError(
                f"minilm takes (batch, tokens) token ids, not {inputs.dtype} of shape {inputs.shape}."
            )
        if not 1 <= inputs.shape[1] <= MAX_TOKENS:
            raise RdcmhError(
                f"minilm reads 1 to {MAX_TOKENS} tokens, not {inputs.shape[1]}. Set text.max_tokens."
            )
        present = jnp.asarray(inputs) != 0
        x = TokenEmbedding(name="stem")(inputs).astype(self.dtype)
        for index in range(DEPTH):
            x = PostNormBlock(name=f"block_{index}")(x, present)
        total = jnp.sum(x, axis=1, dtype=jnp.float32, where=present[..., None])
        # The floor is inside the root, so that an empty row has a finite gradient too.
        return total / jnp.sqrt(jnp.maximum(jnp.square(total).sum(axis=-1, keepdims=True), 1e-12))
