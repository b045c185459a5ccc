"""SePH (Lin et al., 2015 and 2017): codes by KL divergence, then kernel logistic regression onto them.

Bayes' rule fuses the modalities' bits. Rows with the same labels share a code here. The public code in
BMC-SDNU/Cross-Modal-Hashing-Retrieval has 500 anchors and a ridge of 0.01.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.core.kernels import distances, rbf, rbf_gamma, whitener
from rdcmh_jax.core.quantizer import refine_codebooks
from rdcmh_jax.encoders.heads import Head, rbf_head
from rdcmh_jax.methods.algebra import dot
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import ANCHOR_COUNT, NOT_NEGATIVE, POSITIVE, SAMPLE_SIZE, Options
from rdcmh_jax.methods.rows import labeled_rows, require_frozen, sample, unit_labels, with_training_codes
from rdcmh_jax.model.coders.signs import SignCoder
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {
    "options.quantization_weight": 0.01,
    "options.sharpness": 4.0,
    "options.ridge": 0.001,
    "options.anchors": 1000,
    "options.sample_size": 5000,
}
SPACE: Space = {
    "options.sharpness": (0.5, 6.0, "log"),
    "options.ridge": (1e-4, 1e-2, "log"),
    "options.anchors": [1000, 2000],
}
RANGES = {
    "quantization_weight": NOT_NEGATIVE,
    "sharpness": POSITIVE,
    "ridge": POSITIVE,
    "anchors": ANCHOR_COUNT,
    "sample_size": SAMPLE_SIZE,
}
CODE_STEPS = 200
CODE_LEARNING_RATE = 0.05
KMEANS_SWEEPS = 10
LOGISTIC_STEPS = 100


def divergence(
    codes: Float[Array, "sets bits"], affinity: Float[Array, "sets sets"], counts: Float[Array, " sets"]
) -> Float[Array, ""]:
    """Returns `KL(P || Q)` over all pairs of rows. `counts` says how many rows share each code.

    `P` is proportional to `affinity`, and `Q` to `1 / (1 + Hamming distance)`.
    """
    pairs = jnp.outer(counts, counts) - jnp.diag(counts)
    wanted = affinity / jnp.maximum(jnp.sum(pairs * affinity), 1e-30)
    spread = 1 + distances(codes, codes, squared=True) / 4
    entropy = -jnp.sum(pairs * jax.scipy.special.xlogy(wanted, wanted))
    return jnp.sum(pairs * wanted * jnp.log(spread)) + jnp.log(jnp.sum(pairs / spread)) - entropy


@jax.jit
def learn_codes(
    start: Float[Array, "sets bits"], labels: Float[Array, "sets labels"], counts: Array, weight: float
) -> tuple[Float[Array, "sets bits"], dict[str, Array]]:
    """Learns a real-valued code for each label set (given at length 1). Also returns each step's loss."""
    affinity, optimizer = dot(labels, labels.T), optax.adam(CODE_LEARNING_RATE, eps=1e-12)

    def loss(codes: Array) -> tuple[Array, dict[str, Array]]:
        off_corner = jnp.average(jnp.mean((jnp.abs(codes) - 1) ** 2, axis=1), weights=counts)
        terms = {"divergence": divergence(codes, affinity, counts), "quantization": weight * off_corner}
        return terms["divergence"] + terms["quantization"], terms

    def step(state: tuple, _: None) -> tuple[tuple, dict[str, Array]]:
        codes, moments = state
        gradient, terms = jax.grad(loss, has_aux=True)(codes)
        update, moments = optimizer.update(gradient, moments)
        codes = codes + update
        return (codes - jnp.average(codes, axis=0, weights=counts), moments), terms  # centred, for even bits

    (codes, _), terms = jax.lax.scan(step, (start, optimizer.init(start)), length=CODE_STEPS)
    return codes, terms


@jax.jit
def logistic_regression(
    features: Float[Array, "n width"], signs: Float[Array, "n bits"], ridge: float
) -> Float[Array, "width bits"]:
    """Finds each bit's `w` that minimises `sum(log(1 + exp(-sign * features @ w))) + ridge * |w|^2`.

    The loss's curvature never passes `features' features / 4 + 2 ridge`, so that one matrix preconditions
    Nesterov's method for all bits, and there is no step size to choose.
    """
    transposed = features.T
    root = whitener(dot(transposed, features) / 4, 2 * ridge)
    inverse_bound = dot(root, root.T)

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, previous = state
        ahead = weights + number / (number + 3) * (weights - previous)
        errors = signs * jax.nn.sigmoid(-signs * dot(features, ahead))
        return ahead - dot(inverse_bound, 2 * ridge * ahead - dot(transposed, errors)), weights

    zeros = jnp.zeros((features.shape[1], signs.shape[1]))
    return jax.lax.fori_loop(0, LOGISTIC_STEPS, step, (zeros, zeros))[0]


def log_odds_head(features: np.ndarray, signs: np.ndarray, options: Options) -> Head:
    """Fits kernel logistic regression, with k-means centres as anchors."""
    anchors = features
    if options["anchors"] < len(features):
        empty = np.zeros((1, options["anchors"], features.shape[1]))
        anchors = refine_codebooks(features, empty, KMEANS_SWEEPS)[0][0]
    gamma = float(rbf_gamma(features, options["sharpness"]))
    basis = whitener(rbf(anchors, anchors, gamma), 0.0)
    weights = logistic_regression(dot(rbf(features, anchors, gamma), basis), signs, options["ridge"])
    return rbf_head(anchors, gamma, dot(basis, weights))


def fit(problem: Problem, recorder: Recorder) -> Fit:
    require_frozen(problem)
    config, options = problem.config, problem.config.options
    generator = np.random.default_rng(config.seed)
    rows = sample(labeled_rows(problem), options["sample_size"], generator)
    sets, set_of_row, counts = np.unique(
        problem.labels[rows], axis=0, return_inverse=True, return_counts=True
    )
    start = 0.01 * generator.standard_normal((len(sets), config.bits), np.float32)
    codes, terms = jax.device_get(
        learn_codes(start, unit_labels(sets), counts.astype(np.float32), options["quantization_weight"])
    )
    signs = np.where(codes > 0, 1, -1).astype(np.float32)[set_of_row.ravel()]

    order = generator.permutation(len(rows))  # k-means starts from evenly spaced rows
    towers = {
        name: view.tower(log_odds_head(view.scaled(rows)[order], signs[order], options))
        for name, view in problem.views.items()
    }
    # Each modality's log-odds hold the prior, which Bayes' rule counts only once.
    prior = np.log((1 + np.sum(signs > 0, axis=0)) / (1 + np.sum(signs < 0, axis=0)))
    coder = SignCoder(config.bits, ((len(towers) - 1) * prior).astype(np.float32))
    model = Model(config.method, config.bits, towers, coder=coder)
    history = {"step": np.arange(1, CODE_STEPS + 1), "loss": sum(terms.values()), **terms}
    return Fit(
        with_training_codes(model, problem, rows, signs),
        {name: values.tolist() for name, values in history.items()},
    )


METHOD = Method(
    "seph", fit, DEFAULTS, SPACE, trains_networks=False, head="RBF kernel", ranges=RANGES, labels="needed"
)
