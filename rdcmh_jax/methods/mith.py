"""The losses of MITH (Liu et al., 2023): the likelihood of pairs against a memory bank, and InfoNCE.

The default weights are those of DarrenZZhang/MM23-MITH, divided by its weight for the likelihood across
modalities. Its `a.b / 2` would be a `scale` of half the bits, which scores 0.04 less than the default on
Wiki's validation rows at 64 bits. InfoNCE acts on the heads' last hidden layers, which the modalities do not
share, or on the outputs of a linear head.
"""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rdcmh_jax.core.hamming import binarize
from rdcmh_jax.methods.algebra import dot, mean_where, unit_rows
from rdcmh_jax.methods.deep_baseline import deep_baseline
from rdcmh_jax.methods.method import Space
from rdcmh_jax.methods.options import NOT_NEGATIVE
from rdcmh_jax.methods.pairwise import drawn_rows, negative_log_likelihood, own_row_loss
from rdcmh_jax.methods.spaces import SUPERVISED

SPACE: Space = {
    **SUPERVISED,
    "options.scale": (4.0, 32.0, "log"),
    "options.contrast_weight": (0.003, 5.0, "log"),
    "options.quantization_weight": (0.01, 0.8, "log"),
}
RANGES = dict.fromkeys(
    ("scale", "within_weight", "contrast_weight", "quantization_weight", "bank"), NOT_NEGATIVE
)
TEMPERATURE = 0.07


def mith(
    outputs: dict[str, Array],
    labels: Float[Array, "n labels"],
    hidden: dict[str, Array],
    state: dict[str, Array],
    rows: Int[Array, " n"],
    key: Array,
    scale: float = 8.0,
    within_weight: float = 0.1,
    contrast_weight: float = 5.0,
    quantization_weight: float = 0.8,
    contrast_codes: bool = False,
    bank: int = 1024,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Returns MITH's four terms, and the updated bank.

    An item `a` and a banked item `b` share a label with probability `sigmoid(scale a.b / bits)`.
    The bank holds each training row's latest outputs. A step reads `bank` of its rows, or with 0 the batch.
    InfoNCE matches the own pair's hidden features, or with `contrast_codes` its codes. The weights are
    relative to the likelihood across modalities.
    """
    codes = jnp.stack([jnp.tanh(x) for x in outputs.values()])
    banked, banked_labels = jax.lax.stop_gradient(codes), labels
    if bank:
        state = {
            "codes": state["codes"].at[:, rows].set(banked),
            "labels": state["labels"].at[rows].set(labels),
        }
        drawn = drawn_rows(key, len(state["labels"]), bank)
        banked, banked_labels = state["codes"][:, drawn], state["labels"][drawn]
    known = jnp.any(labels > 0, axis=1)[:, None] & jnp.any(banked_labels > 0, axis=1)
    similar = dot(labels, banked_labels.T) > 0

    def likelihood(a: int, b: int) -> Array:
        logits = scale * dot(codes[a], banked[b].T) / codes.shape[2]
        return mean_where(negative_log_likelihood(logits, similar), known)

    features = list(codes if contrast_codes else hidden.values())
    width = min(x.shape[1] for x in features)  # the heads' layers may differ in width
    units, pairs = [unit_rows(x[:, :width]) for x in features], list(permutations(range(len(codes)), 2))
    contrast = [own_row_loss(dot(units[a], units[b].T) / TEMPERATURE) for a, b in pairs]
    rounding = jnp.mean((codes - binarize(codes.sum(axis=0))) ** 2, axis=(1, 2))
    return {
        "across": jnp.stack([likelihood(a, b) for a, b in pairs]).sum() / (len(codes) - 1),
        "within": within_weight * jnp.stack([likelihood(a, a) for a in range(len(codes))]).sum(),
        "contrast": contrast_weight * jnp.stack(contrast).mean(),
        "quantization": quantization_weight * rounding.sum(),
    }, state


def empty_bank(
    rows: int, bits: int, labels: int, modalities: tuple[str, ...], bank: int
) -> dict[str, np.ndarray]:
    """Makes MITH's bank, in which a row counts as unlabeled until it has been in a batch."""
    kept = rows if bank else 0
    return {
        "codes": np.zeros((len(modalities), kept, bits), np.float32),
        "labels": np.zeros((kept, labels), np.float32),
    }


METHOD = deep_baseline(mith, SPACE, RANGES, state=empty_bank)
