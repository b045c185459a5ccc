"""The kernel layer."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rdcmh_jax.core.hamming import EXACT
from rdcmh_jax.core.kernels import distances


class KernelLayer(nn.Module):
    """`exp(-gamma * distance to each anchor) @ projection`, the distance squared for an RBF kernel.

    Its `anchors`, `gamma` and `projection` are fitted in closed form and kept in the "fixed" collection.
    """

    squared: bool = False

    def __call__(self, features: Float[Array, "batch features"]) -> Float[Array, "batch scores"]:
        fixed = self.variables["fixed"]
        kernel = jnp.exp(-fixed["gamma"] * distances(features, fixed["anchors"], squared=self.squared))
        return jnp.matmul(kernel, fixed["projection"], precision=EXACT)
