"""UCCH (Hu et al., 2022): contrast against binary keys, and a ranking over all negatives, with no labels.

Unlike in penghu-cs/UCCH, a batch shares one draw from the bank, and a row's first outputs start its key, in
place of a warm-up epoch.
"""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rdcmh_jax.core.hamming import binarize
from rdcmh_jax.methods.algebra import dot, unit_rows
from rdcmh_jax.methods.deep_baseline import deep_baseline
from rdcmh_jax.methods.method import Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, POSITIVE, SHARE
from rdcmh_jax.methods.pairwise import drawn_rows, own_row_loss
from rdcmh_jax.methods.spaces import NETWORK

DEFAULTS = {"train.batch_size": 256, "train.steps": 1500, "train.learning_rate": 1e-3}
SPACE: Space = {
    **NETWORK,
    "options.temperature": (0.1, 1.0, "log"),
    "options.contrast_share": (0.3, 0.9),
    "options.shift": (0.1, 1.0, "log"),
}
RANGES = {
    "temperature": POSITIVE,
    **dict.fromkeys(("contrast_share", "momentum"), SHARE),
    **dict.fromkeys(("margin", "shift", "bank"), NOT_NEGATIVE),
}


def ucch(
    outputs: dict[str, Array],
    labels: Array,
    codes: Float[Array, "n bits"],
    state: Float[Array, "training_rows bits"],
    rows: Int[Array, " n"],
    key: Array,
    contrast_share: float = 0.7,
    temperature: float = 0.9,
    momentum: float = 0.4,
    margin: float = 0.2,
    shift: float = 0.1,
    bank: int = 4096,
) -> tuple[dict[str, Array], Array]:
    """Returns UCCH's two terms, and the updated bank.

    Each output must pick its own row's key out of the bank, and its own pair out of the other modality.
    A key is the sign of a moving mean of the row's outputs, and a step reads `bank` of them. With a `bank`
    of 0 it reads the batch's, which start from the codes of the phase. In the ranking, a negative that
    trails the own pair by more than `margin` loses a further `shift`.
    """
    units, length = [unit_rows(jnp.tanh(x)) for x in outputs.values()], codes.shape[1] ** 0.5
    fresh = jax.lax.stop_gradient(unit_rows(jnp.asarray(sum(units))))
    if bank:
        own = jnp.where(state[rows].any(axis=1, keepdims=True), state[rows], fresh)
        state = state.at[rows].set(unit_rows(momentum * own + (1 - momentum) * fresh))
        drawn = drawn_rows(key, len(state), bank)
        negative = state[drawn].any(axis=1) & (drawn != rows[:, None])
        own_keys, keys = (binarize(x) / (length * temperature) for x in (own, state[drawn]))
        contrast = [_bank_contrast(x, own_keys, keys, negative) for x in units]
    else:
        keys = binarize(momentum * codes / length + (1 - momentum) * fresh) / length
        contrast = [own_row_loss(dot(x, keys.T) / temperature) for x in units]
    cosines = [dot(a, b.T) for a, b in permutations(units, 2)]
    ranking = [own_row_loss(s - shift * (s < jnp.diag(s)[:, None] - margin)) + margin for s in cosines]
    return {
        "contrast": contrast_share * jnp.stack(contrast).sum(),
        "ranking": (1 - contrast_share) * jnp.stack(ranking).sum() / (len(units) - 1),
    }, state


def _bank_contrast(units: Array, own_keys: Array, keys: Array, negative: Array) -> Array:
    own = jnp.sum(units * own_keys, axis=1)
    # Not -inf, whose gradient is NaN for a row that has no negative.
    others = jax.nn.logsumexp(jnp.where(negative, dot(units, keys.T), -1e9), axis=1)
    return jnp.mean(jax.nn.softplus(others - own))


def empty_bank(rows: int, bits: int, bank: int) -> np.ndarray:
    """Makes UCCH's bank, in which a row is all zero, and no negative, until it has been in a batch."""
    return np.zeros((rows if bank else 0, bits), np.float32)


METHOD = deep_baseline(ucch, SPACE, RANGES, supervised=False, defaults=DEFAULTS, state=empty_bank)
