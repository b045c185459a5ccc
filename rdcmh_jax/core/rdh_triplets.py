"""Trains the query side of RDH on the binned, weighted triplets of RDCMH. Float search gives the rankings."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.core.correlation import matmul
from rdcmh_jax.core.triplets import all_triplets_loss

BINS = 5
BIN_SIZE = 12
LISTED_SHARE = 0.1
"""A query's list is drawn from this share of the items, most densely from the very top."""
SPAN = 8.0
"""This many standard deviations of a query's scores make the loss's unit of distance."""
BATCH = 256
EPOCHS = 12
STEPS_AN_EPOCH = 4
FIRST_STEP = 0.015
"""The first step changes the queries' weights by this share."""
HELD_OUT = 0.2


@jax.jit
def train_query_head(
    decoder: Float[Array, "bits width"],
    queries: Float[Array, "m width"],
    rows: Float[Array, "n width"],
    codes: Float[Array, "n bits"],
    key: Array,
) -> Float[Array, "bits width"]:
    """Returns a matrix from a query to its weights for the bits, trained from `decoder` by gradient descent.

    The last fifth of the queries is held out. The result is the epoch that orders the most of their
    triplets right, which is `decoder` itself if no epoch beats it.
    """
    scores = matmul(queries, rows.T)
    ranks = _listed_ranks(len(rows))
    lists = jax.lax.top_k(scores, int(ranks[-1]) + 1)[1][:, ranks]
    spans = SPAN * scores.std(axis=1, keepdims=True) + 1e-20
    bins = jnp.repeat(jnp.arange(BINS)[::-1], BIN_SIZE)
    units = rows / (jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-20)
    unlike = 1 - matmul(units, units.T)  # 1 - s_ij

    def closeness(listed: Array, chosen: Array) -> Array:
        return 0.5 + ((listed - listed.mean(axis=1, keepdims=True)) / spans[chosen]).clip(-0.5, 0.5)

    def distances(weights: Array, chosen: Array) -> Array:
        return 1 - closeness(jnp.sum(weights[:, None] * codes[lists[chosen]], axis=2), chosen)

    def pair_weights(chosen: Array) -> Array:
        return unlike[lists[chosen, :, None], lists[chosen, None]]

    def loss(weights: Array, chosen: Array) -> Array:
        near = distances(weights, chosen)
        similarity = closeness(jnp.take_along_axis(scores[chosen], lists[chosen], axis=1), chosen)
        one = partial(all_triplets_loss, bins=BINS, focus=0, margin=0.5, temperature=0.025)
        return jax.vmap(one, (0, 0, 0, None, 0))(near, near, similarity, bins, pair_weights(chosen)).mean()

    trained = int((1 - HELD_OUT) * len(queries))
    held_out = jnp.arange(trained, len(queries))
    counted = jnp.where(bins[:, None] > bins, pair_weights(held_out), 0)

    def wrongly_ordered(head: Array) -> Array:
        near = distances(matmul(queries[held_out], head.T), held_out)
        return jnp.sum(counted * (near[:, :, None] >= near[:, None]))

    # What all queries share would otherwise take up the whole step.
    varying = queries - 0.8 * queries.mean(axis=0)

    def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        (head, rate), chosen = state, jax.random.randint(key, (BATCH,), 0, trained)
        own = varying[chosen]
        gradient = matmul(jax.grad(loss)(matmul(queries[chosen], head.T), chosen).T, own)
        size, change = (jnp.linalg.norm(matmul(own, each.T)) for each in (head, gradient))
        rate = jnp.where(rate > 0, rate, FIRST_STEP * size / (change + 1e-20))
        return (head - rate * gradient, rate), None

    def epoch(state: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], Array]:
        return jax.lax.scan(step, state, keys)[0], state[0]

    keys = jax.random.split(key, (EPOCHS, STEPS_AN_EPOCH))
    _, heads = jax.lax.scan(epoch, (decoder, jnp.zeros(())), keys)
    return heads[jnp.argmin(jax.lax.map(wrongly_ordered, heads))]


def _listed_ranks(items: int) -> np.ndarray:
    """Returns distinct ranks from 0, at gaps that grow geometrically."""
    length = BINS * BIN_SIZE
    skipped = np.geomspace(1, max(LISTED_SHARE * items - length, 1), length) - 1
    return np.arange(length) + skipped.astype(int)
