"""Canonical correlation analysis, for any number of modalities."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.core.hamming import EXACT

matmul = partial(jnp.matmul, precision=EXACT)


@partial(jax.jit, static_argnames="components")
def canonical_directions(
    views: Sequence[Float[Array, "n _features"]], *, components: int, ridge: float
) -> tuple[list[Float[Array, "_features components"]], Float[Array, " components"]]:
    """Finds the directions along which the centred views agree most, and that agreement.

    For two views it is regularised CCA, and the agreement is the canonical correlation. `ridge` is
    relative to a view's mean variance. Directions beyond the views' rank have no agreement.

    >>> x = jnp.array([[1.0], [-1.0]])
    >>> round(canonical_directions([x, 3 * x], components=1, ridge=0.0)[1].item(), 3)
    1.0
    """
    whiteners = [_whitener(view, ridge) for view in views]
    white = jnp.concatenate([matmul(view, w) for view, w in zip(views, whiteners, strict=True)], axis=1)
    owner = np.repeat(np.arange(len(views)), [w.shape[1] for w in whiteners])
    across = jnp.where(owner[:, None] != owner, matmul(white.T, white) / len(white), 0)
    values, vectors = jnp.linalg.eigh(across)
    values, vectors = values[::-1][:components], vectors[:, ::-1][:, :components]
    directions = [matmul(w, vectors[owner == index]) for index, w in enumerate(whiteners)]
    return directions, jnp.maximum(values, 0) / (len(views) - 1)


def _whitener(
    view: Float[Array, "n features"], ridge: float, most: int = 256
) -> Float[Array, "features kept"]:
    """Onto the main principal components, taken from whichever of the two Gram matrices is smaller."""
    rows, width = view.shape
    variances, axes = jnp.linalg.eigh(
        (matmul(view.T, view) if width <= rows else matmul(view, view.T)) / rows
    )
    variances, axes = jnp.maximum(variances[-most:], 1e-6 * variances[-1]), axes[:, -most:]
    if width > rows:
        axes = matmul(view.T, axes) / jnp.sqrt(rows * variances)
    return axes / jnp.sqrt(variances + ridge * variances.mean())
