"""Follows docs/research.md on a toy data set, with the guide's own loss and network."""

import csv
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
from sklearn.metrics import average_precision_score

from rdcmh_jax.experiments import curves, outputs

pytestmark = pytest.mark.slow

GUIDE = (Path(__file__).parents[2] / "docs" / "research.md").read_text(encoding="utf-8")
SOURCE = re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1]
NETWORK = ["--encoders", "image=mine.py:Gated"]
SMALL = [
    "--config.bits=8",
    "--config.train.steps=40",
    "--config.train.phase_steps=20",
    "--config.train.batch_size=32",
]
SMALL += ["--config.image.head=linear", "--config.text.head=linear", "--config.train.learning_rate=0.03"]


@pytest.fixture
def follow(rdcmh, toy_features, tmp_path, monkeypatch):
    """Runs the guide's first command that has all of some words, on less data, and returns its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs, "part_charts", lambda results, part: [])
    monkeypatch.setattr(curves, "curve_charts", lambda results: [])
    monkeypatch.setattr("rdcmh_jax.reports.plots.plot_svg", lambda *_, **__: "")
    Path("mine.py").write_text(SOURCE)

    def follow(words, *more):
        line = next(x for x in re.findall("^rdcmh (.*)", GUIDE, re.M) if set(words.split()) <= set(x.split()))
        line = line.replace("--config wiki", shlex.join(["--data", str(toy_features), *SMALL]))
        status, output, errors = rdcmh(*shlex.split(line.replace("main,noise", "main")), *more)
        assert status == 0, errors
        return output + errors

    return follow


def test_a_model_with_a_users_network_is_scored_indexed_and_searched(follow, rdcmh, toy_features):
    trained = follow("train")
    assert "ProxyHash+Gated(image), 8 bits" in trained
    saved = json.loads(Path("runs/mine/metrics.json").read_text())
    assert json.loads(follow("eval", "--json").splitlines()[0])["results"] == saved["results"]
    assert saved["results"][0]["map"] > 0.9

    np.save("query.npy", np.load(toy_features)["I_tr"][0])
    query = ["--vector", "query.npy"]
    assert rdcmh("index", "--workdir", "runs/mine", "--out", "index", *NETWORK)[0] == 0
    hits = json.loads(rdcmh("search", "index", *query, "--json", *NETWORK)[1])
    assert hits and len({str(hit["labels"]) for hit in hits}) == 1
    code = np.unpackbits(np.load("runs/mine/codes.npz")["database_image"][0])
    assert rdcmh("encode", "index", *query, *NETWORK)[1].strip() == "".join(map(str, code))

    # The run's files name mine.py, and nothing runs it unless a flag does.
    Path("mine.py").write_text("open('was-run', 'w').close()")
    for command in (["eval"], ["index", "--out", "other"], ["search", "index", *query]):
        status, _, errors = rdcmh(*command)
        assert status == 2 and "--encoders: image=FILE.py:Gated" in errors
    assert not Path("was-run").exists()
    Path("mine.py").write_text(SOURCE.replace("nn.sigmoid", "nn.tanh"))
    assert "other outputs with the same weights" in rdcmh("eval", *NETWORK)[2]


def test_a_users_method_is_tuned_and_compared(follow, rdcmh):
    pytest.importorskip("optuna")
    assert "ProxyHash+Gated(image)" in follow("tune --encoders", "--trials=1")
    config = json.loads(Path("tuned/config.json").read_text())
    assert config["defaults"] == {"mine.py:proxy+Gated(image)": {"options.scale": 8.0}}
    config["defaults"]["mine.py:proxy+Gated(image)"]["options.scale"] = 5.0
    Path("tuned/config.json").write_text(json.dumps(config))

    once = ["--seeds=1", "--bits=8"]
    text = follow("reproduce --encoders", *once, "--cutoffs=7")
    (record,) = (json.loads(path.read_text()) for path in Path("paper/runs").glob("*.json"))
    assert record["settings"]["options.scale"] == 5 and "| ProxyHash+Gated(image) |" in text
    assert "1 done already" in follow("reproduce --encoders", *once)

    ours = dict(np.load(next(Path("paper/codes").glob("*seed0.npz"))))
    signs = {name: 2.0 * np.unpackbits(ours[name], axis=1) - 1 for name in ("query_image", "database_text")}
    spoiled = signs["query_image"] * np.random.default_rng(0).choice([1, 1, -1], signs["query_image"].shape)
    classes = [ours[f"{part}_labels"].argmax(axis=1) for part in ("query", "database")]
    theirs = {
        "qBX": spoiled,
        "rBY": signs["database_text"],
        "test_gnd": 5 - classes[0],
        "db_gnd": 5 - classes[1],
    }
    scipy.io.savemat("theirs.mat", theirs)
    text = follow("reproduce --codes")

    def ranked(queries):
        order = np.argsort(-queries @ signs["database_text"].T, axis=1, kind="stable")
        return classes[1][order] == classes[0][:, None]

    relevant = [ranked(queries) for queries in (spoiled, signs["query_image"])]
    precisions = [[average_precision_score(row, -np.arange(len(row))) for row in each] for each in relevant]
    assert f"| Theirs | {np.mean(precisions[0]):.3f} |" in text and "mAP@7, image-to-text" in text
    assert "each row less ProxyHash+Gated(image)" in text
    test = next(csv.DictReader(Path("paper/significance.csv").read_text().splitlines()))
    assert (test["row"], test["metric"], test["protocol"]) == ("Theirs", "map", "encoded")
    assert float(test["p"]) == pytest.approx(scipy.stats.ttest_rel(*precisions).pvalue)
    points = csv.DictReader(Path("paper/curves.csv").read_text().splitlines())
    top = next(x for x in points if (x["row"], x["by"], x["at"]) == ("Theirs", "depth", "10"))
    assert float(top["precision"]) == pytest.approx(relevant[0][:, :10].mean())

    for name in ("test_gnd", "db_gnd"):
        scipy.io.savemat("shuffled.mat", theirs | {name: np.sort(theirs[name])})
        status, _, errors = rdcmh(
            "reproduce",
            "--config",
            "tuned/config.json",
            "--out",
            "paper",
            "--seeds=0",
            "--codes=x=shuffled.mat",
        )
        assert status == 2 and "other labels than this split's, or another order" in errors
