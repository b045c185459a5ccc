"""A user's loss with state."""

import jax.numpy as jnp
import numpy as np
import pytest

from rdcmh_jax import Method, RdcmhError, fit, losses
from rdcmh_jax.methods.from_loss import LossFunction

SHORT = {
    "bits": 8,
    "train.phase_steps": 2,
    "train.batch_size": 60,
    "image.head": "linear",
    "text.head": "mlp",
}


def counting(outputs, labels, state, rows, step, hidden):
    seen = state["seen"].at[rows].add(1)
    terms = {"pairs": losses.pair_likelihood(outputs, labels), "seen": (seen > 0).sum(), "at": step}
    terms["wrong labels"] = jnp.abs(labels - state["labels"][rows]).sum()
    return terms | {"units": hidden["text"].shape[1] + hidden["image"].shape[1]}, state | {"seen": seen}


@pytest.mark.slow
def test_state_lasts_across_phases_and_a_resumed_run(dataset, tmp_path):
    method = Method.from_loss(
        counting, state=lambda rows: {"seen": np.zeros(rows), "labels": dataset.train_labels}
    )
    fit(dataset, method=method, settings=SHORT | {"train.steps": 2}, workdir=tmp_path)
    history = fit(dataset, method=method, settings=SHORT | {"train.steps": 6}, workdir=tmp_path).history
    # Each value is a mean over a phase's two steps, and four batches make an epoch.
    assert history["seen"] == pytest.approx([90, 210, 240])
    assert history["at"] == pytest.approx([0.5, 2.5, 4.5])
    assert history["wrong labels"] == [0, 0, 0] and history["units"] == pytest.approx([512 + 8] * 3)


def test_an_option_may_have_the_name_of_a_newer_extra():
    function = LossFunction(lambda outputs, labels, rows, step=0.1, hidden=3: 0, None)
    assert function.options == {"step": 0.1, "hidden": 3} and function.extras == ["rows"]


@pytest.mark.parametrize(
    ("loss", "state", "message"),
    [
        (lambda outputs, labels, state: 0.0, None, "just when `state` gives"),
        (lambda outputs, labels, state: 0.0, lambda: np.zeros(2), r"must return \(loss, next state\)"),
        (lambda outputs, labels, state: (0.0, state[:1]), lambda: np.zeros(2), "must keep its shapes"),
        (lambda outputs, labels, state: (0.0, state), lambda items: np.zeros(items), "It can name rng, bits"),
        (lambda outputs, labels, state: (0.0, state), lambda: None, "must return an array"),
    ],
)
def test_a_state_that_cannot_be_carried_is_refused(dataset, loss, state, message):
    with pytest.raises(RdcmhError, match=message):
        fit(dataset, method=Method.from_loss(loss, state=state), settings=SHORT)
