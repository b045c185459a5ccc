"""The networks that turn pixels or tokens into features, by name.

Parameters are grouped as `stem`, `block_0`, `block_1`, ... and `final_norm`, from input to output.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from rdcmh_jax.encoders import cnn_f, dinov2, minilm, resnet, small_cnn
from rdcmh_jax.encoders.hub import find_file
from rdcmh_jax.encoders.weight_names import DINOV2_NAMES, MINILM_NAMES, WeightNames, resnet_names
from rdcmh_jax.encoders.weights import read_weights
from rdcmh_jax.errors import RdcmhError, suggest

Size = tuple[int, int]


@dataclass(frozen=True)
class SizeRule:
    """Enlarges pictures by `zoom`, until they have the area of a square of side `largest`."""

    smallest: int
    largest: int
    multiple: int
    zoom: float = 1.0

    def __call__(self, typical: Size) -> Size:
        # A banner is squeezed to 2:1, so that its short side keeps some detail.
        aspect = math.sqrt(min(max(typical[0] / typical[1], 0.5), 2.0))
        side = min(self.zoom * math.sqrt(typical[0] * typical[1]), self.largest)
        side = max(side, self.smallest * max(aspect, 1 / aspect))
        height, width = (self.multiple * round(x / self.multiple) for x in (side * aspect, side / aspect))
        return height, width


@dataclass(frozen=True)
class BackboneInfo:
    kind: Literal["image", "text"]
    blocks: int  # how many can be fine-tuned
    network: Callable[..., nn.Module]
    size_rule: SizeRule | None = None
    repository: str = ""  # on Hugging Face; empty when there are no pretrained weights
    weight_names: WeightNames | None = None

    def input_size(self, typical: Size) -> Size:
        """A good (height, width) for pictures of the `typical` one."""
        if self.size_rule is None:
            raise RdcmhError("A text backbone has no image size. Choose an image backbone for images.")
        return self.size_rule(typical)


def _resnet(name: str, stage_sizes: tuple[int, ...], *, bottleneck: bool) -> BackboneInfo:
    network = partial(resnet.ResNet, stage_sizes, bottleneck)
    size_rule = SizeRule(64, 224, multiple=32, zoom=1.6)
    names = resnet_names(name, stage_sizes)
    return BackboneInfo("image", sum(stage_sizes), network, size_rule, f"timm/{name}.a1_in1k", names)


BACKBONES: dict[str, BackboneInfo] = {
    "small-cnn": BackboneInfo(
        "image", len(small_cnn.WIDTHS), small_cnn.SmallCnn, SizeRule(16, 56, multiple=8)
    ),
    "cnn-f": BackboneInfo("image", 7, cnn_f.CnnF, SizeRule(64, 224, multiple=16, zoom=1.6)),
    "resnet18": _resnet("resnet18", (2, 2, 2, 2), bottleneck=False),
    "resnet50": _resnet("resnet50", (3, 4, 6, 3), bottleneck=True),
    "dinov2-small": BackboneInfo(
        "image",
        dinov2.DEPTH,
        dinov2.Dinov2,
        SizeRule(56, 224, multiple=dinov2.PATCH, zoom=1.4),
        "facebook/dinov2-small",
        DINOV2_NAMES,
    ),
    "minilm": BackboneInfo(
        "text", minilm.DEPTH, minilm.MiniLm, None, "sentence-transformers/all-MiniLM-L6-v2", MINILM_NAMES
    ),
}


def backbone_info(name: str) -> BackboneInfo:
    if name not in BACKBONES:
        raise RdcmhError(f"There is no backbone '{name}'. {suggest(name, BACKBONES)}")
    return BACKBONES[name]


def build_backbone(name: str, *, dtype: DTypeLike = jnp.float32, axis_name: str | None = None) -> nn.Module:
    """A module from uint8 images (NHWC) or token ids to float32 features, which computes in `dtype`.

    Only small-cnn gathers batch statistics, and it shares them over `axis_name`.
    """
    network = backbone_info(name).network
    return (
        network(dtype=dtype, axis_name=axis_name) if network is small_cnn.SmallCnn else network(dtype=dtype)
    )


def load_pretrained(name: str, source: str = "") -> dict[str, Any]:
    """The variables, as NumPy arrays, from a folder or Hugging Face name (by default the backbone's own)."""
    info = backbone_info(name)
    if info.weight_names is None:
        pretrained = ", ".join(other for other in BACKBONES if BACKBONES[other].repository)
        raise RdcmhError(f"{name} has no pretrained weights and trains from scratch. Try: {pretrained}.")
    path = find_file(source or info.repository, "model.safetensors")
    if info.kind == "image":
        example = jax.ShapeDtypeStruct((1, *info.input_size((1, 1)), 3), jnp.uint8)
    else:
        example = jax.ShapeDtypeStruct((1, 2), jnp.int32)
    template = jax.eval_shape(lambda x: info.network().init(jax.random.key(0), x), example)
    return read_weights(path, template, info.weight_names, name)


def trainable_mask(name: str, params: Mapping[str, Any], last_blocks: int) -> dict[str, Any]:
    """True for the parameters of the last blocks and what follows them. -1 means every parameter."""
    blocks = backbone_info(name).blocks
    if not -1 <= last_blocks <= blocks:
        raise RdcmhError(
            f"{name} has {blocks} blocks, so finetune is 0 to {blocks}, or -1 for all, not {last_blocks}."
        )
    trained = {f"block_{index}" for index in range(blocks - last_blocks, blocks)}
    if trained:
        trained.add("final_norm")

    def is_trained(path: tuple[Any, ...], _: Any) -> bool:
        return last_blocks == -1 or path[0].key in trained

    return jax.tree.map_with_path(is_trained, params)
