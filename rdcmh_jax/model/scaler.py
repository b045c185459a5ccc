"""Feature scaling, fitted on training rows. Its arithmetic runs on NumPy and JAX arrays alike."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rdcmh_jax.data.modalities import Matrix, dense_rows

SAMPLE_ENTRIES = 20_000_000
VARIANCE_FLOOR = 0.01  # a unit that is nearly always off must not be blown up when it fires


@dataclass(frozen=True)
class Scaler:
    """Centres and divides, after taking the square root and scaling each row to length 1 if `hellinger`."""

    mean: Any
    scale: Any
    hellinger: bool = False

    @classmethod
    def identity(cls, width: int) -> "Scaler":
        return cls(np.zeros(width, np.float32), np.ones(width, np.float32))

    def uncentred(self, features: Any) -> Any:
        """Returns the features whose cosine is Eq. 1's `s1`."""
        if not self.hellinger:
            return features / self.scale
        shares = features / (abs(features).sum(-1, keepdims=True) + 1e-30)
        # Not a power of 0.5, which XLA takes many times longer over.
        return shares / shares.__array_namespace__().sqrt(abs(shares) + 1e-9)

    def __call__(self, features: Any) -> Any:
        return ((self.uncentred(features) if self.hellinger else features) - self.mean) / self.scale


@cache
def register_with_jax() -> None:
    """Lets a scaler pass into compiled functions. It is not done on import, which would bring JAX along."""
    import jax

    jax.tree_util.register_dataclass(Scaler, ["mean", "scale"], ["hellinger"])


def sample_rows(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Returns as many evenly spaced rows as statistics need, so that memory stays bounded at any size."""
    stride = -(-len(rows) * matrix.shape[1] // SAMPLE_ENTRIES)
    return dense_rows(matrix, rows[::stride])


def suggest_scaling(sample: np.ndarray) -> str:
    """Suggests a square root for histograms, counts and tags, and standardizing for mixed units."""
    totals, spread = sample.sum(axis=1), sample.std(axis=0)
    sums_to_constant = totals.std() < 0.02 * totals.mean()
    if sample.min() >= 0 and sample.shape[1] > 2 and (sums_to_constant or np.mean(sample == 0) > 0.3):
        return "sqrt"
    varying = spread[spread > 0]
    return "standardize" if len(varying) and varying.max() > 10 * np.quantile(varying, 0.25) else "center"


def fit_scaler(sample: np.ndarray, scaling: str) -> Scaler:
    """Gives the sample a mean of 0 and a variance of 1: in each column if standardizing, else overall."""
    hellinger = scaling.startswith("sqrt")
    if hellinger:
        sample = Scaler(0, 1, hellinger).uncentred(sample)
    variance = sample.var(axis=0, dtype=np.float64)
    if scaling == "sqrt-standardize":
        variance += VARIANCE_FLOOR * variance.mean()
    elif scaling != "standardize":
        variance = np.full_like(variance, variance.mean())
    scale = np.where(variance > 0, np.sqrt(variance), 1)
    return Scaler(
        sample.mean(axis=0, dtype=np.float64).astype(np.float32), scale.astype(np.float32), hellinger
    )
