"""Ranking-based decoder hashing (RDH): binary codes `b` and a decoder `D`, so that `b D` is near `x`."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rdcmh_jax.core.correlation import matmul
from rdcmh_jax.core.hamming import binarize

ALONG = 2.0


@partial(jax.jit, static_argnames="sweeps")
def b_step(
    rows: Float[Array, "n width"],
    decoder: Float[Array, "bits width"],
    codes: Float[Array, "n bits"],
    *,
    sweeps: int = 4,
) -> Float[Array, "n bits"]:
    """Sets one bit at a time to the sign that lowers the error."""
    gram, targets = matmul(decoder, decoder.T), matmul(decoder, rows.T)
    gram -= jnp.diag(jnp.diag(gram))
    lengths = jnp.linalg.norm(rows, axis=1)
    along = targets / jnp.maximum(lengths, 1e-12)

    def set_bit(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (codes, missing), bit = state, step % len(decoder)
        missing += codes[bit] * along[bit]
        signs = binarize(targets[bit] - matmul(gram[bit], codes) + ALONG * along[bit] * missing)
        return codes.at[bit].set(signs), missing - signs * along[bit]

    start = codes.T, lengths - jnp.sum(codes.T * along, axis=0)
    return jax.lax.fori_loop(0, sweeps * len(decoder), set_bit, start)[0].T


@partial(jax.jit, static_argnames="bits")
def fit_decoder(rows: Float[Array, "n width"], key: Array, *, bits: int) -> Float[Array, "bits width"]:
    """Alternates a ridge regression for the decoder with the B step."""
    axes = jnp.linalg.eigh(matmul(rows.T, rows))[1][:, -bits:]
    mixing = jax.random.orthogonal(key, bits)[: axes.shape[1]]

    def decoder_of(codes: Array) -> Array:
        return jnp.linalg.solve(matmul(codes.T, codes) + 10 * jnp.eye(bits), matmul(codes.T, rows))

    start = binarize(matmul(rows, matmul(axes, mixing)))
    return decoder_of(jax.lax.fori_loop(0, 4, lambda _, codes: b_step(rows, decoder_of(codes), codes), start))
