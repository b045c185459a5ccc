"""DCMH (Jiang and Li, 2017): the likelihood of pairs, with one code matrix B for all modalities."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, Options
from rdcmh_jax.methods.pairwise import mean_pair_loss, negative_log_likelihood, target_distance
from rdcmh_jax.methods.rows import labeled_rows
from rdcmh_jax.methods.spaces import SUPERVISED, regularisation
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.loop import train_networks
from rdcmh_jax.training.objective import Batch, Buffers
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {
    "options.quantization_weight": 0.01,
    "options.balance_weight": 0.1,
    "options.balance_pairs": True,
    "options.tanh": True,
    "options.scale": 6.0,
}
SPACE: Space = {
    **SUPERVISED,
    "options.scale": (3.0, 12.0, "log"),
    "options.balance_weight": (0.01, 1.0, "log"),
    "options.balance_pairs": [True, False],
}


@dataclass(frozen=True)
class LikelihoodObjective:
    """The negative log-likelihood of `scale F.G / bits`, `gamma |B - F|^2` and `eta |F 1|^2`, as means.

    The paper has no tanh, and has `F.G / 2`, which a `scale` of 0 stands for.
    """

    width: int
    options: Options

    def initial_buffers(self) -> Buffers:
        return {}

    def terms(self, batch: Batch, key: Array) -> dict[str, Array]:
        if self.options["tanh"]:
            batch = batch._replace(outputs={name: jnp.tanh(x) for name, x in batch.outputs.items()})
        factor = self.options["scale"] / self.width or 0.5
        likelihood = mean_pair_loss(
            lambda products, similar: negative_log_likelihood(factor * products, similar),
            batch.outputs,
            batch,
            balanced=self.options["balance_pairs"],
        )
        imbalance = sum(jnp.mean(x.mean(axis=0) ** 2) for x in batch.outputs.values())
        return {
            "likelihood": likelihood,
            "quantization": self.options["quantization_weight"] * target_distance(batch),
            "balance": jnp.full(len(batch.queries), self.options["balance_weight"] * imbalance),
        }

    def targets(
        self, outputs: Mapping[str, np.ndarray], labels: np.ndarray, buffers: Buffers
    ) -> tuple[np.ndarray, Buffers]:
        summed = sum(np.tanh(x) if self.options["tanh"] else x for x in outputs.values())
        return np.where(np.asarray(summed) > 0, np.int8(1), np.int8(-1)), buffers


def fit(problem: Problem, recorder: Recorder) -> Fit:
    labeled_rows(problem)
    config = problem.config
    objective = LikelihoodObjective(config.bits, config.options)
    trained = train_networks(problem, objective, recorder)
    codes = np.packbits(trained.targets > 0, axis=1)
    return Fit(Model(config.method, config.bits, trained.towers, codes), trained.history)


RANGES = dict.fromkeys(("quantization_weight", "balance_weight", "scale"), NOT_NEGATIVE)
METHOD = Method("dcmh", fit, DEFAULTS, SPACE, regularisation, ranges=RANGES)
