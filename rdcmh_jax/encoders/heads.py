"""The head: from a modality's scaled features to its real-valued outputs."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float

from rdcmh_jax.encoders.kernel import KernelLayer
from rdcmh_jax.encoders.mlp import MLP


@dataclass(frozen=True)
class Head:
    """An optional kernel layer, then dense layers. `weights` has "dense" and, with a kernel, "kernel"."""

    weights: dict[str, Any]
    kernel: Literal["", "laplacian", "rbf"] = ""

    @property
    def width(self) -> int:
        return len(self.weights["dense"]["output"]["bias"])

    def apply(
        self, weights: dict[str, Any], x: Float[Array, "batch features"]
    ) -> Float[Array, "batch width"]:
        """A pure function of `weights`, which has the shape of `self.weights`."""
        if self.kernel:
            x = KernelLayer(squared=self.kernel == "rbf").apply({"fixed": weights["kernel"]}, x)  # type: ignore[assignment]
        dense = weights["dense"]
        hidden = tuple(len(dense[f"hidden_{layer}"]["bias"]) for layer in range(len(dense) - 1))
        return MLP(self.width, hidden).apply({"params": dense}, x)  # type: ignore[return-value]


def linear_head(matrix: Float[Any, "features width"], bias: Float[Any, " width"] | None = None) -> Head:
    """`features @ matrix + bias`."""
    bias = np.zeros(matrix.shape[1]) if bias is None else bias
    output = {"kernel": np.asarray(matrix, np.float32), "bias": np.asarray(bias, np.float32)}
    return Head({"dense": {"output": output}})


def rbf_head(
    anchors: Float[Any, "anchors features"],
    gamma: float,
    matrix: Float[Any, "anchors width"],
    bias: Float[Any, " width"] | None = None,
) -> Head:
    """`exp(-gamma * squared distance to each anchor) @ matrix + bias`."""
    kernel = {"anchors": anchors, "gamma": gamma, "projection": matrix}
    fixed = {name: np.asarray(value, np.float32) for name, value in kernel.items()}
    return Head(linear_head(np.eye(matrix.shape[1]), bias).weights | {"kernel": fixed}, "rbf")
