"""RBF ridge regression from each modality onto one random code a class.

An item's target is the sum of its classes' codes. With more rows than anchors, it uses Nyström's method.
"""

import jax.numpy as jnp
import numpy as np

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.core.kernels import rbf, rbf_gamma, solve_ridge, whitener
from rdcmh_jax.encoders.heads import Head, rbf_head
from rdcmh_jax.methods.algebra import dot
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import ANCHOR_COUNT, POSITIVE, Options
from rdcmh_jax.methods.rows import chunks, labeled_rows, require_frozen, sample, with_training_codes
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.problem import Fit, Problem, View
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {"options.sharpness": 4.0, "options.ridge": 0.1, "options.anchors": 3000}
SPACE: Space = {"options.sharpness": (0.5, 6.0, "log"), "options.ridge": (0.03, 3.0, "log")}
RANGES = {"sharpness": POSITIVE, "ridge": POSITIVE, "anchors": ANCHOR_COUNT}


def class_codes(classes: int, bits: int, generator: np.random.Generator) -> np.ndarray:
    """Draws a random code for each class, with no bit that is the same for every class."""
    codes = generator.choice(np.array([-1, 1], np.float32), (classes, bits))
    constant = np.flatnonzero((codes == codes[0]).all(axis=0))
    codes[generator.integers(classes, size=len(constant)), constant] *= -1
    return codes


def regress(
    view: View, rows: np.ndarray, anchor_rows: np.ndarray, targets: np.ndarray, options: Options
) -> Head:
    """Fits kernel ridge regression from `rows` to their `targets`, with a kernel on the anchors."""
    anchors = view.scaled(anchor_rows)
    gamma = float(rbf_gamma(anchors, options["sharpness"]))
    among_anchors = rbf(anchors, anchors, gamma)
    if len(anchor_rows) == len(rows):
        return rbf_head(anchors, gamma, solve_ridge(among_anchors, targets, options["ridge"]))
    # Nystrom's features turn it into plain ridge regression, whose sums need one chunk at a time.
    basis = whitener(among_anchors, 0.0)
    gram, moment = jnp.zeros_like(basis), jnp.zeros((len(basis), targets.shape[1]))
    for chunk, wanted in zip(chunks(rows), chunks(targets), strict=True):
        features = dot(rbf(view.scaled(chunk), anchors, gamma), basis)
        gram, moment = gram + dot(features.T, features), moment + dot(features.T, wanted)
    return rbf_head(anchors, gamma, dot(basis, solve_ridge(gram, moment, options["ridge"])))


def fit(problem: Problem, recorder: Recorder) -> Fit:
    require_frozen(problem)
    config, rows = problem.config, labeled_rows(problem)
    generator = np.random.default_rng(config.seed)
    codes = class_codes(problem.labels.shape[1], config.bits, generator)
    targets = np.concatenate([problem.labels[chunk] @ codes for chunk in chunks(rows)], dtype=np.float32)
    anchor_rows = sample(rows, config.options["anchors"], generator)
    towers = {
        name: view.tower(regress(view, rows, anchor_rows, targets, config.options))
        for name, view in problem.views.items()
    }
    return Fit(with_training_codes(Model(config.method, config.bits, towers), problem, rows, targets))


METHOD = Method(
    "kernel-ridge",
    fit,
    DEFAULTS,
    SPACE,
    trains_networks=False,
    head="RBF kernel",
    ranges=RANGES,
    labels="needed",
)
