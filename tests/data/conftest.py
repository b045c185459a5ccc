import numpy as np
import pytest
from PIL import Image

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.load import load_dataset


@pytest.fixture
def load():
    def load(*paths, **settings):
        return load_dataset(DataConfig(paths=tuple(map(str, paths)), **settings))

    return load


@pytest.fixture
def photos(tmp_path):
    """000.png to 019.png, each as red as ten times its number."""
    folder = tmp_path / "shots"
    folder.mkdir()
    for number in range(20):
        Image.new("RGB", (6, 8), (10 * number, 0, 0)).save(folder / f"{number:03d}.png")
    return folder


@pytest.fixture
def photo_numbers():
    def photo_numbers(dataset):
        pixels = dataset.modalities["image"].load(np.arange(len(dataset)), (1, 1))
        return (pixels[:, 0, 0, 0] // 10).tolist()

    return photo_numbers
