"""Properties of the gradients of every loss: the public ones, RDCMH's variants and the baselines'.

Each new shape costs a compilation, so a loss gets one random shape of its own for each precision, and
Hypothesis fills it with many batches. Set RDCMH_TEST_SHAPES=10 for a wider search.
"""

import functools
import importlib
import inspect
import os
import zlib
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdcmh_jax import Config, losses
from rdcmh_jax.config.overrides import override
from rdcmh_jax.core.similarity import cosine_similarity
from rdcmh_jax.methods import seph
from rdcmh_jax.methods.method import Traits
from rdcmh_jax.methods.rdcmh import RankingObjective
from rdcmh_jax.methods.rdcmh_adapter_loss import AdapterObjective
from rdcmh_jax.methods.rdcmh_adapter_phrases import Phrases
from rdcmh_jax.methods.rdcmh_decoder import DecoderObjective
from rdcmh_jax.methods.registry import BUILT_IN, METHODS
from rdcmh_jax.training.objective import Batch

SHAPES = int(os.environ.get("RDCMH_TEST_SHAPES", 1))
STEP = 1e-6
BANK_ROWS = 16


class Shape(NamedTuple):
    rows: int
    bits: int
    labels: int
    modalities: int


def called_by_name(function, **options):
    """Wraps a loss so that it takes a drawn batch, and gives named terms."""

    def terms(outputs, batch):
        offered = batch | {"outputs": outputs, "key": jax.random.key(0)}
        offered["state"] = batch["banks"].get(function.__name__)
        asked = inspect.signature(function).parameters
        result = function(**{name: offered[name] for name in asked if name in offered}, **options)
        result = result[0] if isinstance(result, tuple) else result
        return result if isinstance(result, dict) else {function.__name__: result}

    return terms


def loss_settings(name, settings):
    method = BUILT_IN[name]
    defaults = method.data_defaults(Traits(5000, 2, True, False, True, 8)) | method.defaults
    return override(
        Config(), {key: x for key, x in (defaults | settings).items() if key.startswith("loss.")}
    ).loss


def mean_terms(objective, outputs, batch, **more):
    rows = np.arange(len(batch["codes"]))
    whole = Batch(outputs, batch["features"], batch["labels"], batch["codes"], rows, batch["groups"], **more)
    return jax.tree.map(jnp.mean, objective.terms(whole, jax.random.key(0)))


def variant_of_rdcmh(name, settings=None):
    options = loss_settings(name, settings or {})

    def terms(outputs, batch):
        bits, has_decoder = batch["codes"].shape[1], name == "rdcmh-decoder"
        objective = DecoderObjective(bits, options, bits) if has_decoder else RankingObjective(bits, options)
        return mean_terms(objective, outputs, batch)

    return terms


def adapter_terms(outputs, batch):
    """Gives each label a phrase, whose embedding is the batch's trained parameters."""

    def unit(x):
        return x * jax.lax.rsqrt(jnp.sum(x**2, axis=1, keepdims=True) + 1e-6)

    classes, width = batch["parameters"].shape
    phrases = Phrases(["a phrase"] * classes, np.eye(classes), np.arange(1.0, classes + 1))
    options = loss_settings("rdcmh-adapter", {})
    objective = AdapterObjective(width, options, phrases, batch["parameters"], 0.9, 0.03)
    before = dict.fromkeys(outputs, unit(batch["codes"]))
    return mean_terms(objective, jax.tree.map(unit, outputs), batch, hidden=before, networks={"text": unit})


def divergence(outputs, labels):
    codes = 2 * jnp.tanh(outputs["image"])  # SePH moves its codes directly, and they stay near -1 and 1
    return seph.divergence(codes, cosine_similarity(labels), jnp.ones(len(labels)))


BASELINES = {
    name: getattr(importlib.import_module(f"rdcmh_jax.methods.{name}"), name)
    for name, method in METHODS.items()
    if method.trains_networks and not name.startswith("rdcmh")
}
LOSSES = {
    **{f"losses.{name}": called_by_name(getattr(losses, name)) for name in losses.__all__},
    **{name: called_by_name(loss) for name, loss in BASELINES.items()},
    "dcmh as printed": called_by_name(BASELINES["dcmh"], tanh=False, scale=0, balance_pairs=False),
    "seph": called_by_name(divergence),
    **{name: variant_of_rdcmh(name) for name in ("rdcmh-two-bin", "rdcmh-decoder", "rdcmh-paper")},
    "rdcmh-adapter": adapter_terms,
    "rdcmh": variant_of_rdcmh("rdcmh", {"loss.temperature": 0.01, "loss.margin": 0.5}),  # its extremes
}
LEAVE_OUT_UNLABELED = [
    "losses.ranking",
    "losses.pair_likelihood",
    *(name for name in BASELINES if METHODS[name].labels == "needed"),
]
TERMS_WITHOUT_LABELS = ("quantization", "balance", "contrast")


def shapes_of(name, precision):
    """Draws a loss's shapes. It has three modalities in one precision, and two in the other."""
    seed = zlib.crc32(name.encode())
    rng, first = np.random.default_rng([seed, precision]), seed + precision // 32
    sizes = rng.integers((3, 1, 1), (BANK_ROWS, 34, 8), (SHAPES, 3)).tolist()
    return [Shape(*size, 2 + (first + number) % 2) for number, size in enumerate(sizes)]


@st.composite
def batches(draw, shapes):
    """Draws outputs, and all else that a loss may read, with ties, unlabeled rows and saturation."""
    rows, bits, classes, modalities = draw(st.sampled_from(shapes))
    rng, names = (
        np.random.default_rng(draw(st.integers(0, 2**32 - 1))),
        ("image", "text", "sound")[:modalities],
    )

    def some_rows():
        return rng.random((rows, 1)) < draw(st.sampled_from([0.3, 0, 1]))

    def tied(array):
        return np.where(some_rows(), array[0], array)

    def output():
        return tied(rng.normal(size=(rows, bits))) * np.where(some_rows(), scale, 1)

    def features():
        return {name: tied(rng.normal(1, 1, (rows, 3))) * ~some_rows() for name in names}

    scale = draw(st.sampled_from([1, 5, 30, 1e4, 1e-4, 0]))
    outputs = {name: output() for name in names}
    if relation := draw(st.sampled_from([0, 1, -1])):  # two modalities that agree, or oppose, exactly
        outputs["text"] = relation * outputs["image"]
    extra_labels = rng.random((rows, classes)) < draw(st.sampled_from([0.3, 0, 1]))
    labels = tied(np.eye(classes)[rng.integers(classes, size=rows)] + extra_labels > 0) & ~some_rows()
    seen = rng.random((BANK_ROWS, 1)) < draw(st.sampled_from([0.5, 0]))
    banked = np.tanh(rng.normal(size=(modalities, BANK_ROWS, bits))) * seen
    return outputs, {
        "labels": 1.0 * labels,
        "features": features(),
        "codes": rng.choice([-1.0, 1.0], (rows, bits)),
        "groups": tied(np.arange(rows)[:, None])[:, 0],
        "rows": rng.permutation(BANK_ROWS)[:rows],
        "step": draw(st.sampled_from([1000, 0])),
        "parameters": rng.normal(size=(classes, bits)),
        "banks": {
            "ucch": banked[0],
            "mith": {"codes": banked, "labels": 1.0 * (rng.random((BANK_ROWS, classes)) < 0.5) * seen},
        },
    }


def value_and_gradient(name, outputs, batch):
    """Returns a loss's terms, and their sum's gradient for the outputs and the loss's own parameters."""

    def total(trained):
        terms = LOSSES[name](trained[0], batch | {"parameters": trained[1], "hidden": trained[0]})
        return sum(terms.values()), terms

    gradient, terms = jax.grad(total, has_aux=True)((outputs, batch["parameters"]))
    return terms, gradient


in_float32 = jax.jit(value_and_gradient, static_argnames="name")


@functools.partial(jax.jit, static_argnames="name")
def along(name, outputs, batch, direction):
    """Evaluates a loss at a point and at one step to each side.

    What the loss holds constant by `stop_gradient` keeps its value at the point, as its gradient assumes.
    So finite differences also check a memory bank, a self-paced weight and the straight-through sign.
    """
    stop = jax.lax.stop_gradient

    def at(side):
        moved = jax.tree.map(lambda x, d: x + side * d, (outputs, batch["parameters"]), direction)
        return value_and_gradient(name, moved[0], batch | {"parameters": moved[1]})

    with mock.patch("jax.lax.stop_gradient", lambda x: jax.lax.all_gather(stop(x), "sides")[0]):
        return jax.vmap(at, axis_name="sides")(jnp.array([0.0, 1, -1]))


def noise_like(tree, size, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: size * rng.normal(size=x.shape), tree)


def test_every_method_that_trains_networks_is_covered():
    assert {name for name, method in BUILT_IN.items() if method.trains_networks} <= LOSSES.keys()


@pytest.mark.parametrize("name", LOSSES)
@given(st.data())
def test_gradient_matches_finite_differences(name, data):
    outputs, batch = data.draw(batches(shapes_of(name, 64)))
    # A hinge or a sign has no derivative at an exact tie of outputs, so those become near ties.
    outputs = jax.tree.map(np.add, outputs, noise_like(outputs, 0.05, seed=0))
    direction = noise_like((outputs, batch["parameters"]), STEP, seed=1)
    with jax.enable_x64():
        terms, gradient = jax.device_get(along(name, outputs, batch, direction))
    here, ahead, behind = sum(terms.values())
    slope = sum(jax.tree.leaves(jax.tree.map(lambda g, d: np.vdot(g[0], d), gradient, direction)))
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-4, abs=1e-13 * (1 + abs(here)))


@pytest.mark.parametrize("name", LOSSES)
@given(st.data())
def test_loss_and_gradient_are_finite_in_float32(name, data):
    result = in_float32(name, *data.draw(batches(shapes_of(name, 32))))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(result))


@pytest.mark.parametrize("name", LEAVE_OUT_UNLABELED)
@given(st.data())
def test_unlabeled_rows_do_not_move_a_term_that_reads_labels(name, data):
    outputs, batch = data.draw(batches(shapes_of(name, 32)))
    labeled = batch["labels"].any(axis=1, keepdims=True)
    moved = jax.tree.map(functools.partial(np.where, labeled), outputs, noise_like(outputs, 1, seed=0))
    before, after = (jax.device_get(in_float32(name, x, batch)[0]) for x in (outputs, moved))
    for term in before.keys() - TERMS_WITHOUT_LABELS:
        assert after[term] == pytest.approx(before[term], rel=1e-5, abs=1e-7), term


@pytest.mark.parametrize("temperature", [0.01, 0.001])
def test_a_temperature_at_which_float32_loses_triplets_gets_a_warning(caplog, temperature):
    outputs = {"image": np.eye(2), "text": np.eye(2)}
    jax.eval_shape(functools.partial(losses.ranking, temperature=temperature), outputs, np.eye(2))
    assert ("loses triplets" in caplog.text) == (temperature < 0.01)
