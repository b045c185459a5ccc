"""What the deep baselines share: a loss on every pair of items from two modalities."""

from collections.abc import Callable, Mapping
from itertools import permutations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rdcmh_jax.methods.algebra import dot
from rdcmh_jax.training.objective import Batch

PairLoss = Callable[[Float[Array, "queries n"], Bool[Array, "queries n"]], Float[Array, "queries n"]]
"""From the pairs' inner products, and whether they share a label, to their losses."""


def negative_log_likelihood(logits: Array, similar: Array) -> Array:
    """Returns the loss of a pair that is similar with probability `sigmoid(logit)`."""
    return jax.nn.softplus(jnp.where(similar, -logits, logits))


def own_row_loss(logits: Float[Array, "n n"]) -> Float[Array, ""]:
    """Returns the mean cross-entropy of picking each row's own column."""
    return jnp.mean(jax.nn.logsumexp(logits, axis=1) - jnp.diag(logits))


def drawn_rows(key: Array, rows: int, most: int) -> Int[Array, " drawn"]:
    """Picks the rows of a memory bank that a step reads: all of them, or `most` at random."""
    return jnp.arange(rows) if rows <= most else jax.random.randint(key, (most,), 0, rows)


def mean_pair_loss(
    loss: PairLoss, vectors: Mapping[str, Float[Array, "n width"]], batch: Batch, *, balanced: bool
) -> Float[Array, " queries"]:
    """Returns each query's mean loss against the other modalities' labeled rows; 0 if it is unlabeled.

    If `balanced`, the batch's similar pairs weigh as much in all as its dissimilar ones.
    """
    labeled = jnp.any(batch.labels > 0, axis=1)
    similar, known = dot(batch.labels, batch.labels.T) > 0, labeled[:, None] & labeled
    kinds = (similar, known & ~similar) if balanced else (known,)
    weights = sum(kind / jnp.maximum(kind.sum(), 1) for kind in kinds) * len(labeled) / len(kinds)
    losses = [
        loss(dot(own[batch.queries], other.T), similar[batch.queries])
        for own, other in permutations(vectors.values(), 2)
    ]
    return jnp.sum(jnp.asarray(weights)[batch.queries] * sum(losses), axis=1) / len(losses)


def target_distance(batch: Batch) -> Float[Array, " queries"]:
    """Returns each query's mean squared distance from its target, summed over the modalities."""
    squares = [jnp.mean((x - batch.targets) ** 2, axis=1) for x in batch.outputs.values()]
    return jnp.asarray(sum(squares))[batch.queries]
