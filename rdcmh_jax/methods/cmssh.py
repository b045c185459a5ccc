"""CMSSH (Bronstein et al., 2010): AdaBoost on pairs, each bit a thresholded projection of each modality.

A bit's projections are the leading singular vectors of the weighted pairs' cross-covariance, and its
thresholds are the best of 15 quantiles. Features are partly whitened first, which a ridge of 1000 turns off.
Ranking ignores boosting's weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.core.kernels import whitener
from rdcmh_jax.encoders.heads import linear_head
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.methods.algebra import dot, leading_pair
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import POSITIVE, SAMPLE_SIZE
from rdcmh_jax.methods.rows import labeled_rows, linear_pair, sample
from rdcmh_jax.methods.spaces import LINEAR
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {"options.ridge": 3.0, "options.sample_size": 5000}
SPACE: Space = {**LINEAR, "options.ridge": (0.1, 100.0, "log")}
RANGES = {"ridge": POSITIVE, "sample_size": SAMPLE_SIZE}
PAIRS_OF_EACH_KIND = 25_000
THRESHOLDS = 15
POWER_ITERATIONS = 15


class Pairs(NamedTuple):
    """Rows of the first and the second modality, with +1 where they share a label and -1 elsewhere."""

    first: np.ndarray
    second: np.ndarray
    signs: np.ndarray


class Bits(NamedTuple):
    """By modality, (bits, features) and (bits,). `loss` is the exponential loss after each bit."""

    directions: tuple[Array, Array]
    thresholds: tuple[Array, Array]
    loss: Array


def draw_pairs(labels: np.ndarray, generator: np.random.Generator) -> Pairs:
    """Draws as many similar pairs as dissimilar ones."""
    similar = labels.astype(np.float32) @ labels.T.astype(np.float32) > 0
    if similar.all():
        raise RdcmhError(
            "cmssh needs pairs that share no label, and every two training rows share one. "
            "Leave out the label that they have in common, or use method=scm-seq."
        )
    drawn = [generator.choice(np.flatnonzero(kind), PAIRS_OF_EACH_KIND) for kind in (similar, ~similar)]
    places = np.sort(np.concatenate(drawn))
    first, second = np.divmod(places, len(labels))
    return Pairs(first, second, np.where(similar.ravel()[places], 1, -1).astype(np.float32))


@jax.jit
def boost(
    first: Float[Array, "n first"],
    second: Float[Array, "n second"],
    pairs: Pairs,
    starts: Float[Array, "bits second"],
) -> Bits:
    """Runs a round of boosting for each of `starts`, the vectors from which power iteration begins."""

    def add_bit(weights: Array, start: Array) -> tuple[Array, Bits]:
        signed = weights * pairs.signs

        def covariance_times(right: Array) -> Array:
            by_pair = signed * dot(second, right)[pairs.second]
            return dot(jax.ops.segment_sum(by_pair, pairs.first, len(first)), first)

        left, right = leading_pair(covariance_times, start, POWER_ITERATIONS)
        x, y = dot(first, left), dot(second, right)
        a, b = _best_thresholds(x, y, pairs, signed)
        correct = pairs.signs * jnp.where((x > a)[pairs.first] == (y > b)[pairs.second], 1, -1)
        vote = jnp.arctanh(jnp.clip(jnp.sum(weights * correct), -0.999, 0.999))
        weights = weights * jnp.exp(-vote * correct)
        return weights / weights.sum(), Bits((left, right), (a, b), weights.sum())

    _, bits = jax.lax.scan(add_bit, jnp.full(len(pairs.signs), 1 / len(pairs.signs), jnp.float32), starts)
    return bits._replace(loss=jnp.cumprod(bits.loss))


def _best_thresholds(x: Array, y: Array, pairs: Pairs, signed: Array) -> tuple[Array, Array]:
    """Returns the two quantiles whose bits agree best with the weighted pairs, from one joint histogram."""
    levels = np.arange(THRESHOLDS + 1)
    cuts_x, cuts_y = (jnp.quantile(values, levels[1:] / len(levels)) for values in (x, y))
    level_x, level_y = jnp.sum(x[:, None] > cuts_x, axis=1), jnp.sum(y[:, None] > cuts_y, axis=1)
    histogram = jnp.zeros((len(levels),) * 2).at[level_x[pairs.first], level_y[pairs.second]].add(signed)
    sides = np.where(levels > levels[:-1, None], 1, -1).astype(np.float32)
    row, column = jnp.divmod(jnp.argmax(dot(dot(sides, histogram), sides.T)), THRESHOLDS)
    return cuts_x[row], cuts_y[column]


@jax.jit
def _whiten(features: Array, ridge: float) -> tuple[Array, Array]:
    basis = whitener(dot(features.T, features) / len(features), ridge)
    return dot(features, basis), basis


def fit(problem: Problem, recorder: Recorder) -> Fit:
    config, views = problem.config, linear_pair(problem)
    generator = np.random.default_rng(config.seed)
    rows = sample(labeled_rows(problem), config.options["sample_size"], generator)
    pairs = draw_pairs(problem.labels[rows], generator)
    (first, second), bases = zip(
        *(_whiten(view.scaled(rows), config.options["ridge"]) for view in views), strict=True
    )
    bits = boost(first, second, pairs, generator.standard_normal((config.bits, second.shape[1]), np.float32))
    towers = {
        name: view.tower(linear_head(dot(bases[index], bits.directions[index].T), -bits.thresholds[index]))
        for index, (name, view) in enumerate(problem.views.items())
    }
    history = {"step": np.arange(1, config.bits + 1).tolist(), "loss": bits.loss.tolist()}
    return Fit(Model(config.method, config.bits, towers), history)


METHOD = Method(
    "cmssh", fit, DEFAULTS, SPACE, trains_networks=False, head="linear", ranges=RANGES, labels="needed"
)
