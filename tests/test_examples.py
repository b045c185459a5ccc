"""The notebook, run as it is written."""

from pathlib import Path

import matplotlib
import nbformat
import pytest

import rdcmh_jax

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_notebook_finds_birds_and_a_dog(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    notebook, names = nbformat.read(ROOT / "notebooks" / "colab.ipynb", as_version=4), {}
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    assert sum(hit.fields["subcategory"] == "animal-bird" for hit in names["hits"]) >= 5
    assert names["photos"][0].id == "1f415"


def test_the_public_api_is_just_these_names():
    configs = {
        "Config",
        "BaselineConfig",
        "DataConfig",
        "EncoderConfig",
        "LossConfig",
        "TrainConfig",
        "load_config",
    }
    rest = {"train", "load_model", "Model", "Index", "Hit", "RdcmhError", "TrainingError"}
    rest |= {"Dataset", "Method", "Run", "fit", "rdcmh_jax.losses", "rdcmh_jax.metrics"}
    assert {getattr(rdcmh_jax, name).__name__ for name in rdcmh_jax.__all__} == configs | rest
