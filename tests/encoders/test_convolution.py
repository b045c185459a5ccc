import jax
import numpy as np
import pytest

from rdcmh_jax.encoders.convolution import convolve
from rdcmh_jax.encoders.winograd import convolve_3x3


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (5, 2)])
@pytest.mark.parametrize(("strides", "padding"), [((1, 1), "SAME"), ((2, 2), "SAME"), ((2, 2), [(1, 1)] * 2)])
def test_a_tiny_map_gives_the_same_values_with_no_convolution(size, strides, padding):
    rng = np.random.default_rng(0)
    x, kernel = rng.random((2, *size, 4), np.float32), rng.random((3, 3, 4, 5), np.float32)
    layout = ("NHWC", "HWIO", "NHWC")
    expected = jax.lax.conv_general_dilated(x, kernel, strides, padding, dimension_numbers=layout)
    np.testing.assert_allclose(convolve(x, kernel, strides, padding), expected, rtol=1e-5)
    assert "conv_general" not in str(jax.make_jaxpr(lambda x: convolve(x, kernel, strides, padding))(x))


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (4, 3), (7, 5), (9, 2)])
def test_winograd_gives_the_direct_convolution(size):
    rng = np.random.default_rng(0)
    x, kernel = rng.random((2, *size, 4), np.float32), rng.random((3, 3, 4, 5), np.float32)
    layout = ("NHWC", "HWIO", "NHWC")
    expected = jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=layout)
    np.testing.assert_allclose(jax.jit(convolve_3x3)(x, kernel), expected, rtol=2e-5)
