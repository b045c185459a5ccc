"""Additive quantization: a row is the sum of one word from each codebook."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rdcmh_jax.core.hamming import EXACT

CHUNK = 256
SWEEPS = 3

_Choice = tuple[Array, Array]  # words, and which of them each row has


def assign_words(
    outputs: Float[np.ndarray, "n width"], codebooks: Float[np.ndarray, "books words width"]
) -> Int[np.ndarray, "n books"]:
    """Returns the word of each book, chosen so that their sum is near the row.

    The first sweep is greedy, and the others are iterated conditional modes. Every chunk has one shape, so
    a row's words do not depend on the rows that come with it.

    >>> codebooks = np.array([[[0.0], [10.0]], [[0.0], [1.0]]])
    >>> assign_words(np.array([[0.9], [10.2]]), codebooks).tolist()
    [[0, 1], [1, 0]]
    """
    words, books = np.empty((len(outputs), len(codebooks)), np.int32), jnp.asarray(codebooks, jnp.float32)
    for start in range(0, len(outputs), CHUNK):
        rows = np.asarray(outputs[start : start + CHUNK], np.float32)
        padded = np.pad(rows, ((0, CHUNK - len(rows)), (0, 0)))
        words[start : start + CHUNK] = np.asarray(_sweep(padded, books, SWEEPS, learn=False)[1])[: len(rows)]
    return words


def refine_codebooks(
    outputs: Float[np.ndarray, "n width"], codebooks: Float[np.ndarray, "books words width"], sweeps: int
) -> tuple[Float[np.ndarray, "books words width"], Int[np.ndarray, "n books"]]:
    """Better codebooks, and the rows' words. With one book this is k-means. Zeros are a valid start.

    Book by book, each row takes its best word and each word moves to its least-squares place, so no sweep
    after the first raises the error.
    """
    books, words = _sweep(np.asarray(outputs, np.float32), np.asarray(codebooks, np.float32), sweeps, True)
    return np.asarray(books), np.asarray(words)


def reconstruct(
    words: Int[np.ndarray, "n books"], codebooks: Float[np.ndarray, "books words width"]
) -> Float[np.ndarray, "n width"]:
    """Returns the sum of each row's words."""
    return np.asarray(sum(book[chosen] for book, chosen in zip(codebooks, words.T, strict=True)))


@partial(jax.jit, static_argnames="learn")
def _sweep(rows: Array, codebooks: Array, sweeps: int, learn: bool) -> tuple[Array, Array]:
    def sweep(number: Array, state: tuple[Array, _Choice]) -> tuple[Array, _Choice]:
        def visit(residual: Array, own: _Choice) -> tuple[Array, _Choice]:
            book, chosen = own
            wanted = residual + jnp.where(number > 0, book[chosen], 0)
            chosen = _nearest(wanted, book)
            book = _centres(wanted, chosen, len(book)) if learn else book
            return wanted - book[chosen], (book, chosen)

        return jax.lax.scan(visit, *state)

    unassigned = jnp.zeros((len(codebooks), len(rows)), jnp.int32)
    _, (codebooks, words) = jax.lax.fori_loop(0, sweeps, sweep, (rows, (codebooks, unassigned)))
    return codebooks, words.T


def _nearest(rows: Array, book: Array) -> Array:
    costs = jnp.sum(book**2, axis=1) / 2 - jnp.matmul(rows, book.T, precision=EXACT)
    # Two plain reductions, as a CPU vectorises those and not argmin.
    best = costs == costs.min(axis=1, keepdims=True)
    return jnp.where(best, jnp.arange(len(book)), len(book) - 1).min(axis=1)


def _centres(rows: Array, chosen: Array, words: int) -> Array:
    """Returns the mean of each word's rows. An unused word starts again from a row."""
    counts = jnp.bincount(chosen, length=words)[:, None]
    means = jax.ops.segment_sum(rows, chosen, words) / jnp.maximum(counts, 1)
    return jnp.where(counts > 0, means, rows[np.arange(words) * len(rows) // words])
