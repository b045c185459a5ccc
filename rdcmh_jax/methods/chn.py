"""CHN (Cao et al., 2016): margins on the cosine of pairs, and on each output's cosine to its corner."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.methods.algebra import unit_rows
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, Options, Range
from rdcmh_jax.methods.pairwise import mean_pair_loss
from rdcmh_jax.methods.rows import labeled_rows
from rdcmh_jax.methods.spaces import SUPERVISED, regularisation
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.loop import train_networks
from rdcmh_jax.training.objective import Batch, Buffers
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {
    "options.margin": 1.0,
    "options.quantization_weight": 0.1,
    "options.balance_pairs": True,
}
SPACE: Space = {
    **SUPERVISED,
    "options.margin": (0.3, 1.0),
    "options.quantization_weight": (0.01, 0.3, "log"),
    "options.balance_pairs": [True, False],
}


@dataclass(frozen=True)
class CosineObjective:
    """`max(0, margin - s cos(u, v))^2` with `s = +-1`, and `max(0, margin - cos(|u|, 1))`, after tanh."""

    width: int
    options: Options

    def initial_buffers(self) -> Buffers:
        return {}

    def terms(self, batch: Batch, key: Array) -> dict[str, Array]:
        margin = self.options["margin"]
        units = {name: unit_rows(jnp.tanh(x)) for name, x in batch.outputs.items()}
        cosine = mean_pair_loss(
            lambda cosines, similar: jax.nn.relu(margin - jnp.where(similar, cosines, -cosines)) ** 2,
            units,
            batch,
            balanced=self.options["balance_pairs"],
        )
        to_corners = [jnp.abs(x[batch.queries]).sum(axis=1) / self.width**0.5 for x in units.values()]
        quantization = jax.nn.relu(margin - jnp.stack(to_corners)).sum(axis=0)
        return {"cosine": cosine, "quantization": self.options["quantization_weight"] * quantization}

    def targets(
        self, outputs: Mapping[str, np.ndarray], labels: np.ndarray, buffers: Buffers
    ) -> tuple[np.ndarray, Buffers]:
        """CHN keeps no code matrix."""
        return np.zeros((len(labels), self.width), np.int8), buffers


def fit(problem: Problem, recorder: Recorder) -> Fit:
    labeled_rows(problem)
    config = problem.config
    trained = train_networks(problem, CosineObjective(config.bits, config.options), recorder)
    return Fit(Model(config.method, config.bits, trained.towers), trained.history)


RANGES = {
    "margin": Range("above 0 and at most 1", lambda value: 0 < value <= 1),
    "quantization_weight": NOT_NEGATIVE,
}
METHOD = Method("chn", fit, DEFAULTS, SPACE, regularisation, ranges=RANGES)
