"""Fits a decoder with more bits than the rows have numbers, one bit at a time."""

import numpy as np
from jaxtyping import Float

REFINEMENTS = 3


def residual_decoder(
    rows: Float[np.ndarray, "n width"], bits: int
) -> tuple[Float[np.ndarray, "bits width"], Float[np.ndarray, "n width"]]:
    """Returns a decoder `D` for centred rows, and `B D`, the rows as their codes rebuild them.

    Each bit starts along the main direction of what the earlier bits leave, then alternates its signs with
    its row of `D`. The rows of `D` shrink as a number's digits do, so a B step finds near-exact codes.

    >>> decoder, rebuilt = residual_decoder(np.array([[-3.0], [-1.0], [1.0], [3.0]]), 2)
    >>> abs(decoder).ravel().tolist(), rebuilt.ravel().tolist()
    ([2.0, 1.0], [-3.0, -1.0, 1.0, 3.0])
    """
    residual, decoder = rows.copy(), np.zeros((bits, rows.shape[1]), rows.dtype)
    for bit in range(bits):
        step = np.linalg.eigh(residual.T @ residual)[1][:, -1]
        for _ in range(REFINEMENTS):
            signs = np.where(residual @ step > 0, 1, -1).astype(rows.dtype)
            step = signs @ residual / len(rows)
        residual -= np.outer(signs, step)
        decoder[bit] = step
    return decoder, rows - residual


def query_stretch(queries: Float[np.ndarray, "n width"]) -> Float[np.ndarray, "width width"]:
    """Returns a matrix `M` for which `|e M|^2` is about the mean of `(q . e)^2` over the queries.

    >>> query_stretch(np.array([[3.0, 0.0]])).diagonal().round(2).tolist()
    [3.0, 0.03]
    """
    values, axes = np.linalg.eigh(queries.T @ queries / len(queries))
    return (axes * np.sqrt(values.clip(0) + 1e-4 * values.max() + 1e-12)) @ axes.T
