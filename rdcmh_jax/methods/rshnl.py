"""RSHNL (Pu et al., 2025): class centres, learned from easy items to hard so that wrong labels drop out.

It follows perquisite/RSHNL, whose authors choose `gamma` for each data set, since the loss grows with the
number of classes. Their values for four sets are a `pace` of about 0.15 to 0.5. They also make the centres
from one-hot labels with a network. An item with several classes is scored by their summed probability.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rdcmh_jax.methods.algebra import dot, mean_where, unit_rows
from rdcmh_jax.methods.deep_baseline import deep_baseline
from rdcmh_jax.methods.method import Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, POSITIVE, POSITIVE_SHARE
from rdcmh_jax.methods.pairwise import label_proxies
from rdcmh_jax.methods.spaces import SUPERVISED

SPACE: Space = {
    **SUPERVISED,
    "options.pace": (0.1, 2.0, "log"),
    "options.contrast_weight": (0.01, 1.0, "log"),
}
RANGES = {
    "power": POSITIVE_SHARE,
    **dict.fromkeys(("pace", "temperature"), POSITIVE),
    **dict.fromkeys(("contrast_weight", "warmup_steps"), NOT_NEGATIVE),
}


def rshnl(
    outputs: dict[str, Array],
    labels: Float[Array, "n labels"],
    parameters: Float[Array, "labels bits"],
    step: Int[Array, ""],
    pace: float = 0.5,
    warmup_steps: int = 50,
    contrast_weight: float = 0.1,
    temperature: float = 1.0,
    power: float = 0.01,
) -> dict[str, Array]:
    """Returns the self-paced loss of picking an item's class centres, and the loss of picking its own pair.

    An item's loss `l` is summed over the modalities. After the warm-up it becomes
    `w l + gamma (w^2 / 2 - w)` with `w = max(0, 1 - l / gamma)`, so an item that costs more than `gamma`
    is ignored as mislabeled. `pace` places `gamma` between the loss of a perfect code (0) and a guess (1).
    """
    units = jnp.stack([unit_rows(jnp.tanh(x)) for x in outputs.values()])
    labeled = jnp.any(labels > 0, axis=1)
    shares = jax.nn.softmax(dot(units, unit_rows(jnp.tanh(parameters)).T))
    costs = _robust_loss(jnp.where(labeled, jnp.sum(labels * shares, axis=2), 1), power).sum(axis=0)
    best, guess = (len(units) * _robust_loss(p, power) for p in _best_and_guess(labels))
    gamma = jnp.maximum(best + pace * (guess - best), 1e-6)
    weights = jax.lax.stop_gradient(jax.nn.relu(1 - costs / gamma))
    paced = weights * costs + gamma * (weights**2 / 2 - weights)
    return {
        "centres": mean_where(jnp.where(step < warmup_steps, costs, paced), labeled),
        "contrast": contrast_weight * 2 * _robust_loss(_own_pair_share(units, temperature), power).mean(),
    }


def _robust_loss(probability: Array, power: float) -> Array:
    """Blends cross-entropy (`power` near 0) with the absolute error (`power` of 1)."""
    probability = jnp.maximum(probability, 1e-30)
    return (1 - power) * (1 - probability**power) / power + power * (1 - probability)


def _best_and_guess(labels: Float[Array, "n labels"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Returns the probability that a perfect code gives to each item's labels, and that a guess gives.

    The perfect code lies midway between the item's centres, with all centres evenly spread.
    """
    classes, own = labels.shape[1], jnp.maximum(labels.sum(axis=1), 1)
    others = classes - own
    cosine_gap = classes / jnp.sqrt(jnp.maximum(own * others * (classes - 1), 1))
    return own / (own + others * jnp.exp(-cosine_gap)), own / classes


def _own_pair_share(units: Float[Array, "modalities n bits"], temperature: float) -> Array:
    """Returns for each code the softmax share of its item's other codes, among all the batch's others."""
    codes = units.reshape(-1, units.shape[2])
    places = jnp.arange(len(codes))
    items = places % units.shape[1]
    shares = jax.nn.softmax(dot(codes, codes.T) / temperature, where=places[:, None] != places)
    return jnp.sum(shares, axis=1, where=items[:, None] == items)


METHOD = deep_baseline(rshnl, SPACE, RANGES, parameters=label_proxies)
