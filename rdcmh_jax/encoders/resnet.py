"""ResNet-18 and ResNet-50 (He et al., 2016), with BatchNorm's statistics held fixed."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from rdcmh_jax.encoders.convolution import convolve
from rdcmh_jax.encoders.inputs import Pixels, Pooled, normalize_pixels
from rdcmh_jax.encoders.winograd import convolve_3x3

FeatureMap = Float[Array, "batch height width channels"]


class ConvNorm(nn.Module):
    """A convolution and a BatchNorm of fixed statistics, which comes down to a gain and an offset."""

    features: int
    size: int
    stride: int = 1
    winograd: bool = False

    @nn.compact
    def __call__(self, x: FeatureMap) -> FeatureMap:
        shape = (self.size, self.size, x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        scale = self.param("scale", nn.initializers.ones, (self.features,))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        mean = self.variable("batch_stats", "mean", jnp.zeros, (self.features,)).value
        variance = self.variable("batch_stats", "var", jnp.ones, (self.features,)).value
        gain = scale * jax.lax.rsqrt(variance + 1e-5)
        if self.winograd and self.stride == 1:
            y = convolve_3x3(x, kernel.astype(x.dtype))
        else:
            y = convolve(x, kernel.astype(x.dtype), [self.stride] * 2, [(self.size // 2, self.size // 2)] * 2)
        # XLA fuses this with the ReLU. Folding the gain into the kernel would copy every weight at each call.
        return (y * gain + (bias - mean * gain)).astype(x.dtype)


class ResidualBlock(nn.Module):
    """Two 3x3 convolutions, or as a bottleneck one between two 1x1, beside a shortcut."""

    width: int
    stride: int
    bottleneck: bool
    winograd: bool

    @nn.compact
    def __call__(self, x: FeatureMap) -> FeatureMap:
        if self.bottleneck:
            y = nn.relu(ConvNorm(self.width, 1, name="conv1")(x))
            y = nn.relu(ConvNorm(self.width, 3, self.stride, self.winograd, name="conv2")(y))
            y = ConvNorm(4 * self.width, 1, name="conv3")(y)
        else:
            y = nn.relu(ConvNorm(self.width, 3, self.stride, self.winograd, name="conv1")(x))
            y = ConvNorm(self.width, 3, 1, self.winograd, name="conv2")(y)
        if x.shape != y.shape:
            x = ConvNorm(y.shape[-1], 1, self.stride, name="shortcut")(x)
        return nn.relu(x + y)


class ResNet(nn.Module):
    """Gives the mean of each of the four stages: early ones keep colour and texture, late ones the object."""

    stage_sizes: tuple[int, ...]
    bottleneck: bool
    dtype: DTypeLike = jnp.float32
    winograd: bool = False  # faster on a CPU for large batches, but slower to compile

    @nn.compact
    def __call__(self, inputs: Pixels, *, train: bool = False) -> Pooled:
        x = normalize_pixels(inputs, self.dtype, network="A ResNet", smallest=32)
        x = ConvNorm(64, 7, 2, name="stem")(x)
        # Pooling and ReLU commute, and this order is less work.
        x = nn.relu(nn.max_pool(x, (3, 3), (2, 2), [(1, 1), (1, 1)]))
        pooled = []
        for stage, size in enumerate(self.stage_sizes):
            for index in range(size):
                stride = 2 if stage > 0 and index == 0 else 1
                name = f"block_{sum(self.stage_sizes[:stage]) + index}"
                x = ResidualBlock(64 * 2**stage, stride, self.bottleneck, self.winograd, name=name)(x)
            pooled.append(x.mean(axis=(1, 2), dtype=jnp.float32))
        return jnp.concatenate(pooled, axis=-1)
