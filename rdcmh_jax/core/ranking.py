"""One query's ranking list: its bins, and triplets drawn from them. Batching is the caller's vmap."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


def ranking_bins(similarity: Float[Array, " n"], *, bins: int, binning: str = "size") -> Int[Array, " n"]:
    """Returns each item's bin, from 0 for the least similar. Equal similarities share a bin.

    "size" cuts the sorted list into equal parts; "level" is `floor(bins * similarity)`.

    >>> similarity = jnp.array([0.9, 0.1, 0.2, 0.3])
    >>> ranking_bins(similarity, bins=2).tolist(), ranking_bins(similarity, bins=2, binning="level").tolist()
    ([1, 0, 0, 1], [1, 0, 0, 0])
    """
    if binning == "level":
        return jnp.minimum(jnp.floor(bins * similarity), bins - 1).astype(jnp.int32)
    if binning != "size":
        raise ValueError(f"Unknown binning '{binning}'.")
    last_of_bin = jnp.maximum(jnp.arange(1, bins) * len(similarity) // bins - 1, 0)
    return jnp.sum(similarity[:, None] > jnp.sort(similarity)[last_of_bin], axis=1)


def sample_triplet(
    key: Array, item_bins: Int[Array, " n"], query: Int[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, ""], Bool[Array, ""]]:
    """Draws `i`, then `j` from a lower bin, neither being the query. Also says whether such a pair exists.

    >>> [x.item() for x in sample_triplet(jax.random.key(0), jnp.array([1, 0, 1]), jnp.array(0))]
    [2, 1, True]
    """
    others = jnp.arange(len(item_bins)) != query
    lowest = jnp.min(jnp.where(others, item_bins, item_bins.max()))
    near_draw, far_draw = jax.random.uniform(key, (2,))
    can_be_near = others & (item_bins > lowest)
    near = _pick(can_be_near, near_draw)
    return near, _pick(others & (item_bins < item_bins[near]), far_draw), can_be_near.any()


def _pick(allowed: Bool[Array, " n"], draw: Float[Array, ""]) -> Int[Array, ""]:
    return jnp.argmax(jnp.cumsum(allowed) > draw * allowed.sum())
