"""What the backbones' networks have in common.

Parameters are grouped as `stem`, `block_0`, `block_1`, ... and `final_*`, from input to output.
SigLIP's text tower has `words` and `positions` in place of a `stem`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, UInt8

from rdcmh_jax.core.devices import Stage
from rdcmh_jax.encoders.description import IMAGENET, Backbone, PixelStatistics
from rdcmh_jax.encoders.tokenizer import PADDING
from rdcmh_jax.errors import RdcmhError

Pixels = UInt8[Array, "batch height width 3"]
TokenIds = Int[Array, "batch tokens"]
Pooled = Float[Array, "batch features"]

PICTURE_BATCH = 16


class Network(nn.Module):
    dtype: DTypeLike = jnp.float32
    axis_name: str | None = None  # batch statistics, where there are any, are shared over it


class ImageNetwork(Network):
    pixel_statistics: PixelStatistics = IMAGENET

    @nn.nowrap
    def for_many(self, size: tuple[int, ...]) -> tuple[Self, int]:
        """Gives the fastest form of the network for many pictures of `size`, and its batch size."""
        return self, PICTURE_BATCH

    @nn.nowrap
    def stages(self, variables: dict[str, Any]) -> list[Stage]:
        """Gives the network as functions to be compiled apart and applied in turn. Most networks are one."""
        return [(self.apply, variables)]

    @nn.nowrap
    def normalize(
        self, images: Pixels, *, network: str, smallest: int, multiple: int = 1
    ) -> Float[Array, "batch height width 3"]:
        """Standardises RGB bytes, once they are known to suit `network`."""
        if images.ndim != 4 or images.shape[-1] != 3 or images.dtype != np.uint8:
            raise RdcmhError(
                f"{network} takes uint8 images of shape (batch, height, width, 3), "
                f"not {images.dtype} of shape {images.shape}."
            )
        height, width = images.shape[1:3]
        if min(height, width) < smallest or height % multiple or width % multiple:
            rule = f"multiples of {multiple}" if multiple > 1 else f"at least {smallest} pixels"
            raise RdcmhError(
                f"{network} needs sides that are {rule}, not {height}x{width}. Change `image.size`."
            )
        mean = 255 * np.array(self.pixel_statistics.mean, np.float32)
        deviation = 255 * np.array(self.pixel_statistics.deviation, np.float32)
        return ((jnp.asarray(images, jnp.float32) - mean) / deviation).astype(self.dtype)


class PretrainedImageNetwork(ImageNetwork):
    """Runs whole, or in two parts, so that training can keep what the frozen blocks give.

    `back(front(inputs, n), n)` is the whole network, for any `n` from 0 to its number of blocks.
    """

    def __call__(self, inputs: Pixels, *, train: bool = False) -> Pooled:
        return self.back(self.front(inputs, 0), 0)

    def front(self, inputs: Pixels, blocks: int) -> Float[Array, "batch ..."]:
        """Runs all but the last `blocks` blocks."""
        raise NotImplementedError

    def back(self, hidden: Float[Array, "batch ..."], blocks: int) -> Pooled:
        """Runs the last `blocks` blocks and what follows them. It needs no other parameters."""
        raise NotImplementedError


class TextNetwork(Network):
    """Reads a text a row, or several packed into each row. A row of padding alone gives zeros."""

    max_tokens: ClassVar[int]

    def __call__(self, inputs: TokenIds, *, train: bool = False) -> Pooled:
        if inputs.ndim != 2 or not jnp.issubdtype(inputs.dtype, jnp.integer):
            raise RdcmhError(
                f"A text network takes (batch, tokens) token ids, not {inputs.dtype} of shape {inputs.shape}."
            )
        if not 1 <= inputs.shape[1] <= self.max_tokens:
            raise RdcmhError(
                f"The network reads 1 to {self.max_tokens} tokens, not {inputs.shape[1]}. "
                "Set `text.max_tokens`."
            )
        inputs = jnp.asarray(inputs)
        slots = jnp.where(inputs == PADDING, PADDING, 0)
        return self.packed(inputs, jnp.arange(inputs.shape[1])[None], slots, 1)[:, 0]

    def packed(
        self, ids: TokenIds, positions: TokenIds, slots: TokenIds, slot_count: int
    ) -> Float[Array, "batch slots features"]:
        """Runs packed rows. `slots` numbers the texts in a row, and `positions` the tokens in a text."""
        raise NotImplementedError


def trainable_mask(backbone: Backbone, params: Mapping[str, Any], last_blocks: int) -> dict[str, Any]:
    """Marks the parameters of the last blocks and what follows them. -1 means every parameter."""
    blocks = backbone.blocks
    if not -1 <= last_blocks <= blocks:
        raise RdcmhError(
            f"{backbone.name} has {blocks} blocks, so finetune is 0 to {blocks}, or -1 for all, "
            f"not {last_blocks}."
        )
    trained = {f"block_{index}" for index in range(blocks - last_blocks, blocks)}
    if trained:
        trained |= {"final_norm", "final_projection"}

    def is_trained(path: tuple[Any, ...], _: Any) -> bool:
        return last_blocks == -1 or path[0].key in trained

    return jax.tree.map_with_path(is_trained, params)
