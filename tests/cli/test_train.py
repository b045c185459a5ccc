import json
import shutil

import numpy as np
import pytest

from rdcmh_jax import load_model

pytestmark = pytest.mark.slow

QUICK = ("--config.train.steps=60", "--config.train.phase_steps=20", "--config.train.batch_size=32")


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """The report's own tests draw them."""
    monkeypatch.setattr("rdcmh_jax.reports.plots.plot_svg", lambda *_, **__: "")


def maps(output, protocol="encoded", metric="map"):
    return [result[metric] for result in json.loads(output)["results"] if result["protocol"] == protocol]


def test_train_then_eval_give_the_same_figures(rdcmh, toy_features, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, trained, _ = rdcmh("train", "--data", toy_features, "--config.bits=13", "--json", *QUICK)
    workdir = tmp_path / "runs" / "toy"
    assert status == 0 and min(maps(trained)) > 0.85
    assert (
        json.loads(trained)
        == json.loads((workdir / "metrics.json").read_text())
        == json.loads(rdcmh("eval", "--json")[1])
    )
    assert (
        json.loads(rdcmh("eval", "--codes", workdir / "codes.npz", "--json")[1])["results"]
        == json.loads(trained)["results"]
    )
    assert "image-text" in (workdir / "report.html").read_text()
    assert b"train/text-image" in next((workdir / "tensorboard").iterdir()).read_bytes()

    codes = np.load(workdir / "codes.npz")
    assert codes["query_image"].shape == (30, 2)
    np.testing.assert_array_equal(
        load_model(workdir).encode("image", np.load(toy_features)["I_te"]), codes["query_image"]
    )


def test_the_seed_alone_decides_the_codes(rdcmh, toy_features, tmp_path):
    codes = []
    for run, seed in enumerate([1, 1, 2]):
        rdcmh(
            "train", "--data", toy_features, "--workdir", tmp_path / str(run), f"--config.seed={seed}", *QUICK
        )
        codes.append(np.load(tmp_path / str(run) / "codes.npz")["database_text"].tobytes())
    assert codes[0] == codes[1] != codes[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "wiki", "--config.bitz=8"], "Did you mean 'bits'"),
        (["--config.bits=0", "--config", "wiki"], "bits must be at least 1"),
        (["--config", "configs/wikki.py"], "Did you mean 'wiki'"),
        (["--config", "emoji", "--workdir", "ftp://host/run"], "local folder"),
        (["--config", "emoji", "--config.image.backbone=minilm"], "reads text"),
        (["--config", "emoji", "--hosts", "2"], "--coordinator"),
        (["--cofnig", "emoji"], "unrecognized arguments: --cofnig emoji. Did you mean '--config'"),
        (["--config", "emoji", "--bits", "32"], "Did you mean '--config.bits'"),
        (["--labels", "type,", "colour"], "in quotes"),
        (["--zzz"], "See `rdcmh train --help`"),
        ([], "Say what to train on"),
    ],
)
def test_a_mistake_gets_one_line(rdcmh, arguments, message):
    status, output, error = rdcmh("train", *arguments)
    assert (status, output) == (2, "")
    assert message in error and error.count("\n") == 1


def test_a_corrupt_data_file_gets_one_line(rdcmh, toy_features, tmp_path):
    (tmp_path / "cut.npz").write_bytes(toy_features.read_bytes()[:500])
    status, _, error = rdcmh("train", "--data", tmp_path / "cut.npz", "--workdir", tmp_path / "run")
    assert status == 2 and "cut.npz" in error and error.count("\n") == 1


def test_nan_ends_as_a_failure(rdcmh, toy_features, tmp_path):
    flags = ("--config.method=rdcmh-paper", "--config.train.learning_rate=1e6", "--config.text.hidden=16")
    status, _, error = rdcmh("train", "--data", toy_features, "--workdir", tmp_path, *QUICK, *flags)
    assert status == 3 and "NaN" in error and "learning_rate" in error
    assert not (tmp_path / "model").exists()


def test_a_score_near_chance_ends_as_a_failure(rdcmh, tmp_path):
    rng = np.random.default_rng(0)
    np.savez(
        tmp_path / "noise.npz",
        I=rng.normal(size=(3000, 4)),
        T=rng.normal(size=(3000, 4)),
        L=np.eye(2)[np.arange(3000) % 2],
    )
    heads = ("--config.image.head=linear", "--config.text.head=linear")
    status, _, error = rdcmh(
        "train", "--data", tmp_path / "noise.npz", "--workdir", tmp_path / "run", *QUICK, *heads
    )
    assert status == 3 and "near chance" in error
    assert "near chance" in (tmp_path / "run" / "report.html").read_text()
    assert rdcmh("eval", "--workdir", tmp_path / "run")[0] == 3


@pytest.mark.parametrize(
    "flags",
    [
        ["--config.image.backbone=pixels", "--config.data.unlabeled_fraction=0.7"],
        ["--config.image.backbone=pixels", "--config.data.unlabeled_fraction=1"],
        ["--config.image.backbone=small-cnn"],
        ["--config.image.backbone=pixels", "--config.train.dtype=bfloat16"],
    ],
    ids=["few labels", "no labels", "small-cnn", "bfloat16"],
)
def test_learns_from_a_table_and_photos(rdcmh, toy_table, tmp_path, flags):
    data = (
        "--data",
        toy_table / "items.csv",
        "--images",
        toy_table / "photos",
        "--text",
        "title",
        "--labels",
        "colour",
    )
    status, output, _ = rdcmh("train", *data, "--workdir", tmp_path, "--json", *QUICK, *flags)
    assert status == 0 and min(maps(output)) > 0.9
    model = load_model(shutil.move(tmp_path / "model", tmp_path / "moved"))
    pictures = model.encode("image", [toy_table / "photos" / f"{number}.png" for number in range(3)])
    assert np.bitwise_count(pictures ^ model.encode("text", "green hat")).sum(axis=1).argmin() == 1


@pytest.mark.parametrize("method", ["cdq", "seph"])
def test_a_baseline_trains_indexes_and_searches(rdcmh, toy_table, tmp_path, method):
    data = ("--data", toy_table / "items.csv", "--images", toy_table / "photos", "--labels", "colour")
    flags = (f"--config.method={method}", "--config.bits=16", "--config.image.backbone=pixels", *QUICK)
    assert rdcmh("train", *data, "--text", "title", "--workdir", tmp_path / "run", *flags)[0] == 0
    assert rdcmh("index", "--workdir", tmp_path / "run", "--out", tmp_path / "index")[0] == 0
    hits = json.loads(rdcmh("search", tmp_path / "index", "--text", "blue cup", "--json")[1])
    assert [hit["labels"] for hit in hits] == [["blue"]] * 10


def test_help_imports_nothing_heavy(start):
    output, imports = start("-X", "importtime", "-m", "rdcmh_jax", "--help").communicate()
    assert "reproduce" in output and "rdcmh_jax" in imports
    assert "numpy" not in imports and "jax\n" not in imports.replace("rdcmh_jax", "")


def test_wiki_reaches_its_scores(rdcmh, data_dir, tmp_path):
    status, output, _ = rdcmh("train", "--config", "wiki", "--workdir", tmp_path, "--json")
    assert status == 0
    for protocol, floor in {
        "encoded": (0.405, 0.755),
        "unified": (0.39, 0.755),
        "unseen": (0.30, 0.235),
    }.items():
        assert np.all(np.array(maps(output, protocol)) >= floor)


def test_three_modalities_are_scored_in_six_directions(rdcmh, data_dir, tmp_path):
    status, output, _ = rdcmh(
        "train",
        "--data",
        data_dir / "multiview/uci_digits.mat",
        "--workdir",
        tmp_path,
        "--json",
        "--config.train.steps=100",
        "--train-size=400",
    )
    assert status == 0 and len(maps(output)) == 6 and min(maps(output)) > 0.7


def test_training_leaves_an_installed_pytorch_alone(start, toy_features, tmp_path, monkeypatch):
    (tmp_path / "torch.py").write_text("print('torch was imported'); Tensor = None")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    training = start("train.py", "--data", toy_features, "--workdir", tmp_path / "run", *QUICK)
    output, _ = training.communicate()
    assert training.returncode == 0 and "encoded" in output and "torch was imported" not in output
