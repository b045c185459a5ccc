"""One modality's network while it trains: what it reads, how it runs, and the tower it becomes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float

from rdcmh_jax.core.devices import AXIS
from rdcmh_jax.encoders.backbones import build_backbone, trainable_mask
from rdcmh_jax.encoders.heads import Head
from rdcmh_jax.encoders.mlp import MLP, initial_parameters
from rdcmh_jax.model.extractor import Extractor
from rdcmh_jax.model.scaler import Scaler
from rdcmh_jax.model.tower import Tower
from rdcmh_jax.training.kernel_fit import fit_kernel_layer
from rdcmh_jax.training.problem import View

Tree = dict[str, Any]
HELD_OUT_SHARE = 0.5


class Weights(NamedTuple):
    params: Tree  # trained: "head", and "backbone" by flat path
    statistics: Tree  # batch statistics that training moves
    fixed: Tree  # "scaler", and the backbone's other variables by flat path


class Noise(NamedTuple):
    """The randomness of a training step."""

    dropout: Array
    familiarity: Float[Array, " batch"]  # uniform in [0, 1], the same however many devices share the batch


class Branch:
    def __init__(self, view: View, labels: np.ndarray, width: int, dtype: str) -> None:
        self.view, config = view, view.config
        self.mlp = MLP(
            width, () if config.head == "linear" else config.hidden, config.dropout, jnp.dtype(dtype)
        )
        self.kernel = fit_kernel_layer(view, labels) if config.head == "kernel" else None
        self.backbone = (
            build_backbone(config.backbone, dtype=dtype, axis_name=AXIS) if config.finetune else None
        )
        self.from_scratch = view.extractor.backbone != config.backbone
        self.reader = Extractor(config.backbone, config.size) if self.from_scratch else view.extractor

    def inputs(self, rows: np.ndarray) -> np.ndarray | None:
        """What the network reads for rows of any shape, or None if it reads the features."""
        if self.kernel:
            return np.stack([self.kernel.fitted[rows], self.kernel.held_out[rows]], axis=-2)
        if self.backbone is None:
            return None
        inputs = self.reader.inputs(self.view.source, rows.ravel())
        return inputs.reshape(rows.shape + inputs.shape[1:])

    def features(self, rows: np.ndarray) -> np.ndarray:
        return self.view.features(rows.ravel()).reshape(*rows.shape, -1)

    def init(self, rng: np.random.Generator) -> Weights:
        width = self.kernel.fitted.shape[1] if self.kernel else self.view.matrix.shape[1]
        trained: Tree = {}
        frozen: Tree = {}
        statistics: Tree = {}
        if self.backbone is not None:
            variables = self.reader.weights
            if self.from_scratch:
                network = build_backbone(self.reader.backbone)
                example = np.zeros((1, *self.reader.size, 3), np.uint8)
                features, variables = jax.jit(network.init_with_output)(draw_key(rng), example)
                width, variables = features.shape[1], dict(variables)
                statistics = variables.pop("batch_stats", {})
            mask = trainable_mask(self.reader.backbone, variables["params"], self.view.config.finetune)
            is_trained = flatten_dict({"params": mask}, sep="/")
            for path, value in flatten_dict(variables, sep="/").items():
                (trained if is_trained.get(path) else frozen)[path] = value
        head = initial_parameters(self.mlp, width, rng)
        fixed = {"scaler": self.view.scaler, "backbone": frozen}
        return Weights({"head": head, "backbone": trained}, statistics, fixed)

    def apply(
        self, weights: Weights, x: Array, noise: Noise | None = None
    ) -> tuple[Float[Array, "batch width"], Tree]:
        """Outputs and new batch statistics, in training mode if there is `noise`."""
        train, statistics = noise is not None, weights.statistics
        rngs = {"dropout": noise.dropout} if noise else {}
        if self.kernel:
            # The head must serve rows that the kernel layer has memorised and rows that it has never seen.
            x = (
                x[:, 0]
                if noise is None
                else jnp.where(noise.familiarity[:, None] > HELD_OUT_SHARE, x[:, 0], x[:, 1])
            )
        else:
            if self.backbone is not None:
                mutable = ["batch_stats"] if train and statistics else []
                x, moved = self.backbone.apply(
                    _variables(weights), x, train=train, rngs=rngs, mutable=mutable
                )
                statistics = moved.get("batch_stats", statistics)
            x = x if self.from_scratch else weights.fixed["scaler"](x)
        outputs = self.mlp.apply({"params": weights.params["head"]}, x, train=train, rngs=rngs)
        return outputs, statistics  # type: ignore[return-value]

    def tower(self, weights: Weights) -> Tower:
        dense = {"dense": weights.params["head"]}
        if self.kernel:
            return self.view.tower(Head(dense | {"kernel": self.kernel.weights}, "laplacian"))
        if self.backbone is None:
            return self.view.tower(Head(dense))
        scaler = self.view.scaler
        if self.from_scratch:
            width = len(dense["dense"]["hidden_0" if self.mlp.hidden else "output"]["kernel"])
            scaler = Scaler(np.zeros(width, np.float32), np.ones(width, np.float32))
        return Tower(
            dataclasses.replace(self.reader, cached=False, weights=_variables(weights)), scaler, Head(dense)
        )


def draw_key(rng: np.random.Generator) -> np.ndarray:
    """A raw JAX key, made without compiling anything."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def _variables(weights: Weights) -> Tree:
    variables = unflatten_dict(weights.params["backbone"] | weights.fixed["backbone"], sep="/")
    return variables | ({"batch_stats": weights.statistics} if weights.statistics else {})
