"""The notebook, run as it is written, and the benchmark that it starts with."""

import importlib.metadata
import importlib.util
import json
from pathlib import Path

import matplotlib
import nbformat
import pytest

import rdcmh_jax

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


@pytest.fixture
def cells(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(ROOT / "notebooks" / "colab.ipynb", as_version=4)
    nbformat.validate(notebook)
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_notebook_checks_the_device_and_finds_birds_and_a_dog(cells, capsys):
    matplotlib.use("agg")
    names = {}
    for cell in cells:
        if '"wiki"' not in cell:
            short = cell.replace('"--config", "emoji"', '"--config", "emoji", "--config.train.steps=300"')
            exec(short.replace('"-m", benchmark', '"-m", benchmark, "--only", "signs"'), names)
    assert "| Sign step, bits | 0.0e+00 | 0.0001 | yes |" in capsys.readouterr().out
    assert sum(hit.fields["subcategory"] == "animal-bird" for hit in names["hits"]) >= 5
    assert names["photos"][0].id == "1f415"


def test_the_notebook_trains_on_wiki(cells, data_dir):
    exec(cells[0] + "\n" + next(cell for cell in cells if '"wiki"' in cell), {})
    assert json.loads(Path("runs/wiki/metrics.json").read_text())["results"][1]["map"] > 0.7


def test_the_notebook_keeps_what_its_kernel_has_imported(cells, monkeypatch):
    definitions, start, rest = cells[0].partition('home = Path("runs")')
    commands, names, find_spec = [], {}, importlib.util.find_spec
    exec(definitions, names)
    monkeypatch.setattr(importlib.util, "find_spec", lambda x: None if x == "rdcmh_jax" else find_spec(x))
    exec(start + rest, names | {"SOURCE": ".", "python": lambda *words: commands.extend(words)})
    assert {f"{x}=={importlib.metadata.version(x)}" for x in ("jax", "numpy", "pillow")} <= set(commands)


def test_the_accelerator_check_fails_on_other_results(capsys):
    from benchmarks.accelerator import report

    cpu = {"device": "cpu", "heads": ([2.0, 1.0], 10.0)}
    for losses, agrees in (([2.01, 1.0], True), ([2.0, 1.2], False), ([2.0, float("nan")], False)):
        assert report(["heads"], {"device": "tpu", "heads": (losses, 50.0)}, cpu) == agrees
        assert f"| {'yes' if agrees else 'NO'} | 50.0 | 10.0 | 5.0 |" in capsys.readouterr().out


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
    rest = {"train", "load_model", "Model", "Index", "Hit", "Hasher", "RdcmhError", "TrainingError"}
    rest |= {"Dataset", "Method", "Run", "fit", "rdcmh_jax.losses", "rdcmh_jax.metrics"}
    assert {getattr(rdcmh_jax, name).__name__ for name in rdcmh_jax.__all__} == configs | rest
