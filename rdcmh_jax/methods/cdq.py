"""CDQ (Cao et al., 2017): the likelihood of pairs, with outputs quantized by codebooks that all share.

Unlike in caoyue10/aaai17-cdq, the outputs are 32 linear units, and are pulled to the mean of their
modalities' reconstructions. The codebooks are refitted between phases, on a sample of the outputs.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.config.schema import Config
from rdcmh_jax.core.quantizer import assign_words, reconstruct, refine_codebooks
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.methods.deep_baseline import deep_baseline
from rdcmh_jax.methods.method import Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, POSITIVE
from rdcmh_jax.methods.pairwise import code_distance, mean_pair_loss, negative_log_likelihood
from rdcmh_jax.methods.spaces import SUPERVISED
from rdcmh_jax.training.objective import Buffers, HostStep

SPACE: Space = {
    **SUPERVISED,
    "options.product_scale": (0.01, 0.5, "log"),
    "options.quantization_weight": (0.001, 0.3, "log"),
    "options.balance_pairs": [True, False],
}
RANGES = {"product_scale": POSITIVE, "quantization_weight": NOT_NEGATIVE}
WIDTH = 32
WORDS = 256  # so a book takes one byte of the code
SWEEPS = 2
CODEBOOK_ROWS = 16384


def cdq(
    outputs: dict[str, Array],
    labels: Float[Array, "n labels"],
    codes: Float[Array, "n width"],
    product_scale: float = 0.1,
    quantization_weight: float = 0.1,
    balance_pairs: bool = True,
) -> dict[str, Array]:
    """Returns the negative log-likelihood of `alpha z.z'`, and `lambda |z - its words|^2`, each as a mean."""
    vectors = list(outputs.values())
    likelihood = mean_pair_loss(
        lambda products, similar: negative_log_likelihood(product_scale * products, similar),
        vectors,
        labels,
        balanced=balance_pairs,
    )
    return {"likelihood": likelihood, "quantization": quantization_weight * code_distance(vectors, codes)}


def codebook_step(config: Config) -> HostStep:
    if config.bits % 8:
        raise RdcmhError(
            f"cdq spends 8 bits on each codebook, so bits must be a multiple of 8, not {config.bits}. "
            f"Try bits={config.bits + -config.bits % 8}."
        )
    return HostStep(quantize, {"codebooks": np.zeros((config.bits // 8, WORDS, WIDTH), np.float32)})


def quantize(
    outputs: Mapping[str, np.ndarray], labels: np.ndarray, buffers: Buffers
) -> tuple[np.ndarray, Buffers]:
    """Refines the codebooks on every modality. A row's code is the mean of its reconstructions."""
    stacked = np.concatenate(list(outputs.values()))
    stride = -(-len(stacked) // CODEBOOK_ROWS)
    codebooks, words = refine_codebooks(stacked[::stride], buffers["codebooks"], SWEEPS)
    words = words if stride == 1 else assign_words(stacked, codebooks)
    by_modality = reconstruct(words, codebooks).reshape(len(outputs), -1, WIDTH)
    return by_modality.mean(axis=0), {"codebooks": codebooks}


METHOD = deep_baseline(cdq, SPACE, RANGES, code_step=codebook_step, width=WIDTH)
