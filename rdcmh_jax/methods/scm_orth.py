"""SCM-orth (Zhang and Li, 2014): every bit at once, from projections that are uncorrelated.

It has no more useful bits than labels, so longer codes make it worse. Bits past the narrower modality's width
get random directions.
"""

import jax.numpy as jnp
import numpy as np

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import POSITIVE
from rdcmh_jax.methods.rows import labeled_rows, linear_pair
from rdcmh_jax.methods.scm import linear_fit, semantic_correlation
from rdcmh_jax.methods.spaces import LINEAR
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {"options.ridge": 1.0}
SPACE: Space = {**LINEAR, "options.ridge": (0.01, 10.0, "log")}
RANGES = {"ridge": POSITIVE}


def fit(problem: Problem, recorder: Recorder) -> Fit:
    views, bits = linear_pair(problem), problem.config.bits
    widest = max(view.matrix.shape[1] for view in views)
    if bits > widest:
        raise RdcmhError(
            f"scm-orth needs an orthogonal direction for each bit, and the wider modality has {widest} "
            f"features. Set bits={widest} or fewer, or use method=scm-seq."
        )
    correlation = semantic_correlation(problem, views, labeled_rows(problem))
    left, _, right = jnp.linalg.svd(correlation.matrix)
    generator = np.random.default_rng(problem.config.seed)
    directions = [_first_columns(basis, bits, generator) for basis in (np.asarray(left), np.asarray(right).T)]
    return linear_fit(problem, correlation, directions)


def _first_columns(basis: np.ndarray, bits: int, generator: np.random.Generator) -> np.ndarray:
    """Returns the first `bits` directions, with random ones added if the modality has too few."""
    extra = generator.standard_normal((len(basis), max(bits - len(basis), 0)), np.float32)
    return np.hstack([basis[:, :bits], extra / np.linalg.norm(extra, axis=0)])


METHOD = Method(
    "scm-orth", fit, DEFAULTS, SPACE, trains_networks=False, head="linear", ranges=RANGES, labels="needed"
)
