"""How alike two items are, from their features and labels (Eq. 1)."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rdcmh_jax.core.hamming import EXACT

BLEND_LABEL_SHARE = 0.9


def cosine_similarity(rows: Float[Array, "n width"]) -> Float[Array, "n n"]:
    """Returns the cosine of every two rows, clipped to [0, 1]. A zero row is like nothing.

    >>> cosine_similarity(jnp.array([[2.0, 0], [-1, 0], [0, 0]])).round(3).tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.0]]
    """
    unit = rows * jax.lax.rsqrt(jnp.sum(rows**2, axis=1, keepdims=True) + 1e-30)
    return jnp.clip(jnp.matmul(unit, unit.T, precision=EXACT), 0, 1)


def semantic_similarity(
    features: Float[Array, "n width"],
    labels: Float[Array, "n labels"],
    *,
    rule: str = "printed",
    overlap: float = 0.0,
) -> Float[Array, "n n"]:
    """Returns one modality's similarity matrix for a batch, within [0, 1].

    With `s1` the cosine of two items' features and `s2` that of their labels, it is `s1` when either
    item is unlabeled (an all-zero row), and otherwise

    - "printed": `s1 * exp(s2 - s1)`, Eq. 1;
    - "blend": `0.9 * s2 + 0.1 * s1`;
    - "shared-labels": the number of labels they share, over the batch's largest.

    A share `overlap` of `s2` is given for having any label in common, which is all that mAP asks.

    >>> features, labels = jnp.ones((3, 2)), jnp.array([[1.0, 0], [0, 1], [0, 0]])
    >>> [round(s, 2) for s in semantic_similarity(features, labels)[0].tolist()]
    [1.0, 0.37, 1.0]
    """
    by_features, by_labels = cosine_similarity(features), cosine_similarity(labels)
    shared = jnp.matmul(labels, labels.T, precision=EXACT)
    if overlap:
        by_labels = overlap * jnp.clip(shared, 0, 1) + (1 - overlap) * by_labels
    if rule == "printed":
        supervised = by_features * jnp.exp(by_labels - by_features)
    elif rule == "blend":
        supervised = BLEND_LABEL_SHARE * by_labels + (1 - BLEND_LABEL_SHARE) * by_features
    elif rule == "shared-labels":
        supervised = shared / jnp.maximum(shared.max(), 1)
    else:
        raise ValueError(f"Unknown similarity rule '{rule}'.")
    labeled = jnp.any(labels != 0, axis=1)
    return jnp.where(labeled[:, None] & labeled, jnp.clip(supervised, 0, 1), by_features)


def same_content(
    features: Iterable[Float[Array, "n _width"]], groups: Int[Array, " n"]
) -> Bool[Array, "n n"]:
    """Says whether two rows are of one group, or have the same features in some modality.

    >>> same_content([jnp.array([[1.0, 0], [1, 0], [0, 1]])], jnp.arange(3))[0].tolist()
    [True, True, False]
    """
    same = groups[:, None] == groups
    for rows in features:
        # Two fixed projections tell rows apart as well as their cosines would, for far less work.
        probes = np.random.default_rng(0).standard_normal((rows.shape[1], 2), np.float32)
        marks = jnp.matmul(rows, probes, precision=EXACT)
        same |= jnp.all(jnp.abs(marks[:, None] - marks) <= 1e-5 * jnp.abs(marks).max(), axis=-1)
    return same


def cross_similarity(first: Float[Array, "n n"], second: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Returns `Sxy = Syx = (Sxx + Syy) / 2`."""
    return (first + second) / 2
