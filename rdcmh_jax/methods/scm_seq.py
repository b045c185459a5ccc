"""SCM-seq (Zhang and Li, 2014): a bit at a time, each fitted to what the bits before it left unexplained.

Each bit is found by power iteration. Unlike BMC-SDNU/Cross-Modal-Hashing-Retrieval, it never falls back to
CCA, and its ridge is not fixed at 1e-6.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.core.hamming import binarize
from rdcmh_jax.methods.algebra import dot, leading_pair
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import POSITIVE
from rdcmh_jax.methods.rows import chunks, labeled_rows, linear_pair
from rdcmh_jax.methods.scm import linear_fit, semantic_correlation
from rdcmh_jax.methods.spaces import LINEAR
from rdcmh_jax.support.progress import progress_bar
from rdcmh_jax.training.problem import Fit, Problem, View
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {"options.ridge": 0.1, "image.scaling": "center", "text.scaling": "center"}
SPACE: Space = {**LINEAR, "options.ridge": (0.01, 10.0, "log")}
RANGES = {"ridge": POSITIVE}
POWER_ITERATIONS = 100
KEPT_ENTRIES = 2**26  # a modality with more is read again for each bit


def fit(problem: Problem, recorder: Recorder) -> Fit:
    views, rows, bits = linear_pair(problem), labeled_rows(problem), problem.config.bits
    correlation = semantic_correlation(problem, views, rows)
    readers = [_reader(view, rows) for view in views]
    residual, pairs = bits * correlation.matrix, []
    with progress_bar("training", bits, unit="bit") as bar:
        for _ in range(bits):
            pairs.append(_best_directions(residual))
            first, second = (
                jnp.asarray(sum(_sign_moment(chunk, basis, direction) for chunk in read())) / len(rows)
                for read, basis, direction in zip(readers, correlation.whiteners, pairs[-1], strict=True)
            )
            residual = jax.block_until_ready(residual - jnp.outer(first, second))
            bar.update()
    return linear_fit(problem, correlation, [np.stack(own, axis=1) for own in zip(*pairs, strict=True)])


def _reader(view: View, rows: np.ndarray) -> Callable[[], Iterable]:
    if len(rows) * view.matrix.shape[1] > KEPT_ENTRIES:
        return lambda: map(view.scaled, chunks(rows))
    kept = [jnp.asarray(view.scaled(chunk)) for chunk in chunks(rows)]
    return lambda: kept


@jax.jit
def _best_directions(residual: Array) -> tuple[Array, Array]:
    longest_row = residual[jnp.argmax(jnp.sum(residual**2, axis=1))]
    return leading_pair(lambda right: dot(residual, right), longest_row, POWER_ITERATIONS)


@jax.jit
def _sign_moment(features: Array, basis: Array, direction: Array) -> Array:
    """Returns `X' sign(X w)`, in the whitened coordinates."""
    return dot(dot(binarize(dot(features, dot(basis, direction))), features), basis)


METHOD = Method(
    "scm-seq", fit, DEFAULTS, SPACE, trains_networks=False, head="linear", ranges=RANGES, labels="needed"
)
