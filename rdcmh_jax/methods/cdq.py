"""CDQ (Cao et al., 2017): the likelihood of pairs, with outputs quantized by codebooks that all share."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.core.quantizer import assign_words, reconstruct, refine_codebooks
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.methods.method import Method, Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, POSITIVE, Options
from rdcmh_jax.methods.pairwise import mean_pair_loss, negative_log_likelihood, target_distance
from rdcmh_jax.methods.rows import labeled_rows
from rdcmh_jax.methods.spaces import SUPERVISED, regularisation
from rdcmh_jax.model.model import Model
from rdcmh_jax.training.loop import train_networks
from rdcmh_jax.training.objective import Batch, Buffers
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

DEFAULTS: Settings = {
    "options.product_scale": 0.1,
    "options.quantization_weight": 0.1,
    "options.balance_pairs": True,
}
SPACE: Space = {
    **SUPERVISED,
    "options.product_scale": (0.01, 0.5, "log"),
    "options.quantization_weight": (0.001, 0.3, "log"),
    "options.balance_pairs": [True, False],
}
WIDTH = 32
WORDS = 256  # so a book takes one byte of the code
SWEEPS = 2
CODEBOOK_ROWS = 16384


@dataclass(frozen=True)
class QuantizerObjective:
    """The negative log-likelihood of `alpha z.z'`, and `lambda |z - its words|^2`, each as a mean."""

    books: int
    options: Options
    width: int = WIDTH

    def initial_buffers(self) -> Buffers:
        return {"codebooks": np.zeros((self.books, WORDS, self.width), np.float32)}

    def terms(self, batch: Batch, key: Array) -> dict[str, Array]:
        likelihood = mean_pair_loss(
            lambda products, similar: negative_log_likelihood(
                self.options["product_scale"] * products, similar
            ),
            batch.outputs,
            batch,
            balanced=self.options["balance_pairs"],
        )
        quantization = self.options["quantization_weight"] * target_distance(batch)
        return {"likelihood": likelihood, "quantization": quantization}

    def targets(
        self, outputs: Mapping[str, np.ndarray], labels: np.ndarray, buffers: Buffers
    ) -> tuple[np.ndarray, Buffers]:
        """Refines the codebooks on every modality. A row's target is the mean of its reconstructions."""
        stacked = np.concatenate(list(outputs.values()))
        stride = -(-len(stacked) // CODEBOOK_ROWS)
        codebooks, words = refine_codebooks(stacked[::stride], buffers["codebooks"], SWEEPS)
        words = words if stride == 1 else assign_words(stacked, codebooks)
        by_modality = reconstruct(words, codebooks).reshape(len(outputs), -1, self.width)
        return by_modality.mean(axis=0), {"codebooks": codebooks}


def fit(problem: Problem, recorder: Recorder) -> Fit:
    config = problem.config
    if config.bits % 8:
        raise RdcmhError(
            f"cdq spends 8 bits on each codebook, so bits must be a multiple of 8, not {config.bits}. "
            f"Try bits={config.bits + -config.bits % 8}."
        )
    labeled_rows(problem)
    trained = train_networks(problem, QuantizerObjective(config.bits // 8, config.options), recorder)
    model = Model(config.method, config.bits, trained.towers, codebooks=trained.buffers["codebooks"])
    return Fit(model, trained.history)


RANGES = {"product_scale": POSITIVE, "quantization_weight": NOT_NEGATIVE}
METHOD = Method("cdq", fit, DEFAULTS, SPACE, regularisation, ranges=RANGES)
