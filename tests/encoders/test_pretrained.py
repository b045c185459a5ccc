import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rdcmh_jax.data.images import Images
from rdcmh_jax.encoders.backbones import build_backbone, load_pretrained
from rdcmh_jax.model.extractor import Extractor


@pytest.mark.parametrize(
    ("name", "height", "width"),
    [
        ("resnet18", 128, 96),
        ("resnet18", 75, 53),
        ("resnet50", 64, 48),
        ("dinov2-small", 56, 42),
        ("dinov2-small", 14, 560),
    ],
)
def test_image_features_match_the_reference(name, height, width, references, online):
    images = references.seeded_images(height, width)
    features = jax.jit(build_backbone(name).apply)(online(load_pretrained, name), images)
    np.testing.assert_allclose(features, references.outputs[f"{name}_{height}x{width}"], atol=1e-4, rtol=0)


def test_many_pictures_match_the_reference_to_the_same_digits_whatever_is_cached(references, online):
    extractor = Extractor("resnet18", (75, 53), cached=True, weights=online(load_pretrained, "resnet18"))
    noise = np.random.default_rng(0).integers(0, 256, (70, 75, 53, 3), np.uint8)
    pictures = [*noise, *references.seeded_images(75, 53)]
    extractor.features(Images.of(pictures[-2::-1]))
    features = extractor.features(Images.of(pictures))  # one picture is new
    np.testing.assert_allclose(features[-2:], references.outputs["resnet18_75x53"], atol=1e-4, rtol=0)
    np.testing.assert_array_equal(features, extractor.bulk_network(np.stack(pictures)))


def test_minilm_matches_the_reference_whatever_the_padding(references, online):
    ids = np.pad(references.outputs["minilm_ids"], [(0, 1), (0, 5)])
    features = jax.jit(build_backbone("minilm").apply)(online(load_pretrained, "minilm"), ids)
    np.testing.assert_allclose(features[:-1], references.outputs["minilm"], atol=1e-5, rtol=0)
    np.testing.assert_array_equal(features[-1], 0)


@pytest.mark.parametrize("case", ["resnet18_75x53", "dinov2-small_56x42", "minilm"])
def test_bfloat16_in_training_stays_near_the_reference(case, references, online):
    name, _, size = case.partition("_")
    inputs = (
        references.seeded_images(*map(int, size.split("x"))) if size else references.outputs["minilm_ids"]
    )
    network = build_backbone(name, dtype=jnp.bfloat16)
    # Nothing is mutable and there is no dropout key, so this also shows that training changes neither.
    features = jax.jit(lambda v, x: network.apply(v, x, train=True))(online(load_pretrained, name), inputs)
    expected = references.outputs[case]
    assert features.dtype == jnp.float32
    assert 1e-4 < np.linalg.norm(features - expected) / np.linalg.norm(expected) < 0.03
