"""CHN (Cao et al., 2016): margins on the cosine of pairs, and on each output's cosine to its corner.

WangGodder/deep-cross-modal-hashing squares before the hinge, and takes no absolute value. Here a pair beyond
the margin costs nothing, and an output may approach any code.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rdcmh_jax.methods.algebra import unit_rows
from rdcmh_jax.methods.deep_baseline import deep_baseline
from rdcmh_jax.methods.method import Space
from rdcmh_jax.methods.options import NOT_NEGATIVE, POSITIVE_SHARE
from rdcmh_jax.methods.pairwise import mean_pair_loss
from rdcmh_jax.methods.spaces import SUPERVISED

SPACE: Space = {
    **SUPERVISED,
    "options.margin": (0.3, 1.0),
    "options.quantization_weight": (0.01, 0.3, "log"),
    "options.balance_pairs": [True, False],
}
RANGES = {"margin": POSITIVE_SHARE, "quantization_weight": NOT_NEGATIVE}


def chn(
    outputs: dict[str, Array],
    labels: Float[Array, "n labels"],
    margin: float = 1.0,
    quantization_weight: float = 0.1,
    balance_pairs: bool = True,
) -> dict[str, Array]:
    """Returns the means of `max(0, margin - s cos(u, v))^2` and `max(0, margin - cos(|u|, 1))`, after tanh.

    `s` is 1 for a pair that shares a label, and -1 for any other.
    """
    units = [unit_rows(jnp.tanh(x)) for x in outputs.values()]
    cosine = mean_pair_loss(
        lambda cosines, similar: jax.nn.relu(margin - jnp.where(similar, cosines, -cosines)) ** 2,
        units,
        labels,
        balanced=balance_pairs,
    )
    to_corners = [jnp.abs(x).sum(axis=1) / x.shape[1] ** 0.5 for x in units]
    quantization = jax.nn.relu(margin - jnp.stack(to_corners)).sum(axis=0).mean()
    return {"cosine": cosine, "quantization": quantization_weight * quantization}


METHOD = deep_baseline(chn, SPACE, RANGES)
