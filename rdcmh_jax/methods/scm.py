"""Semantic correlation maximization (Zhang and Li, 2014): what its two solvers share.

Both make `sign(X Wx) sign(Y Wy)'` approach `bits * S`, where `S = 2 L L' - 1` and `L` holds the labels at
length 1. `S` is never built, so the cost is linear in the number of rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.core.kernels import whitener
from rdcmh_jax.encoders.heads import linear_head
from rdcmh_jax.methods.algebra import dot
from rdcmh_jax.methods.rows import chunks, unit_labels
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.problem import Fit, Problem, View


class Correlation(NamedTuple):
    """Each modality's whitener, and `X' S Y / n^2` in the whitened coordinates."""

    whiteners: tuple[Array, Array]
    matrix: Float[Array, "first second"]


def semantic_correlation(problem: Problem, views: tuple[View, View], rows: np.ndarray) -> Correlation:
    (first, by_first), (second, by_second) = (_whitened_moments(problem, view, rows) for view in views)
    signs = np.append(np.full(problem.labels.shape[1], 2, np.float32), np.float32(-1))
    return Correlation((first, second), dot(by_first * signs, by_second.T))


def _whitened_moments(problem: Problem, view: View, rows: np.ndarray) -> tuple[Array, Array]:
    """Returns the whitener `W`, and `W' X' [L 1] / n`."""
    width = view.matrix.shape[1]
    sums = np.zeros((width, width), np.float32), np.zeros((width, problem.labels.shape[1] + 1), np.float32)
    for chunk in chunks(rows):
        labels = np.pad(unit_labels(problem.labels[chunk]), ((0, 0), (0, 1)), constant_values=1)
        sums = _add_moments(sums, view.scaled(chunk), labels, 1 / len(rows))
    basis = whitener(sums[0], problem.config.options["ridge"])
    return basis, dot(basis.T, sums[1])


@jax.jit
def _add_moments(
    sums: tuple[Array, Array], features: Array, labels: Array, share: float
) -> tuple[Array, Array]:
    return sums[0] + share * dot(features.T, features), sums[1] + share * dot(features.T, labels)


def linear_fit(problem: Problem, correlation: Correlation, directions: Sequence[np.ndarray]) -> Fit:
    """Builds a model whose bits are the signs along each modality's whitened `directions`."""
    towers = {
        name: view.tower(linear_head(dot(basis, jnp.asarray(own))))
        for (name, view), basis, own in zip(
            problem.views.items(), correlation.whiteners, directions, strict=True
        )
    }
    return Fit(Model(problem.config.method, problem.config.bits, towers))
