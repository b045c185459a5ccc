"""RDCMH with a decoder: an item's code `b` stands for the vector `b D`, and a query stays real-valued."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.methods import rdcmh
from rdcmh_jax.methods.method import Method, Space, Traits
from rdcmh_jax.methods.options import POSITIVE
from rdcmh_jax.model.hasher import MIN_ROWS, Hasher, fit_hasher
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.objective import Buffers
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {**rdcmh.DEFAULTS}
SPACE: Space = {**rdcmh.SPACE}
ROWS_BETWEEN_PHASES = 2048


@dataclasses.dataclass(frozen=True)
class DecoderObjective(rdcmh.RankingObjective):
    """Eq. 4 on the real outputs, with `|B D - F|^2 + |B D - G|^2` as its quantization term."""

    bits: int
    seed: int

    def relaxed(self, outputs: Array) -> Array:
        return outputs

    def targets(
        self, outputs: Mapping[str, np.ndarray], labels: np.ndarray, buffers: Buffers
    ) -> tuple[np.ndarray, Buffers]:
        """Fits the decoder, then B, to the modalities' mean outputs, and returns `B D`."""
        mean = np.mean(list(outputs.values()), axis=0)
        if not self.options.quantization_weight:
            return mean, buffers
        hasher = self.hasher(mean[:: -(-len(mean) // ROWS_BETWEEN_PHASES)])
        return hasher.decode(hasher.encode(mean)), buffers

    def hasher(self, outputs: np.ndarray) -> Hasher:
        # Given few rows, the fit would assume vectors of unit length, so those are repeated.
        rows = np.resize(outputs, (max(len(outputs), MIN_ROWS), self.width))
        return fit_hasher(rows, self.bits, queries=rows, seed=self.seed)


def fit(problem: Problem, recorder: Recorder) -> Fit:
    config = problem.config
    objective = DecoderObjective(config.options["width"], config.loss, config.bits, config.seed)
    trained = rdcmh.train_ranking(problem, objective, recorder)
    hasher = objective.hasher(np.concatenate(list(trained.outputs.values())))
    return Fit(Model(config.method, config.bits, trained.towers).with_hasher(hasher), trained.history)


def data_defaults(data: Traits) -> Settings:
    return rdcmh.data_defaults(data)


METHOD = Method(
    "rdcmh-decoder", fit, DEFAULTS | {"options.width": 32}, SPACE, data_defaults, ranges={"width": POSITIVE}
)
