"""A program written against the names that version 0.1 documents. It must keep working as it stands."""

import dataclasses
import json

import numpy as np
import pytest

import rdcmh_jax
from rdcmh_jax import (
    BaselineConfig,
    Config,
    DataConfig,
    EncoderConfig,
    Hit,
    Index,
    LossConfig,
    Model,
    RdcmhError,
    TrainConfig,
    TrainingError,
    load_config,
    load_model,
    train,
)


@pytest.mark.slow
def test_it_trains_saves_indexes_and_searches(toy_table, tmp_path, rdcmh):
    config = Config(
        "shop",
        "rdcmh",
        16,
        0,
        DataConfig(
            paths=(str(toy_table / "items.csv"),),
            images=str(toy_table / "photos"),
            text=("title",),
            labels=("colour",),
        ),
        EncoderConfig("pixels"),
        EncoderConfig(backbone="words", vocabulary_size=50, hidden=(32,)),
        EncoderConfig(),
        LossConfig(bins=5, focus=4),
        TrainConfig(60, 20, 32),
        BaselineConfig(),
        ("red hat",),
    )
    model = train(
        dataclasses.replace(config, seed=1), tmp_path / "run", settings={"bits": 24}, overwrite=False
    )
    assert isinstance(model, Model) and (model.method, model.bits) == ("rdcmh", 24)
    assert model.modalities == {"image": "image", "text": "text"}
    codes = model.encode("text", ["a red hat", "a blue cup"])
    np.testing.assert_array_equal(
        codes, np.packbits(model.outputs("text", ["a red hat", "a blue cup"]) > 0, 1)
    )

    saved = load_config(tmp_path / "run" / "config.json")
    assert (saved.bits, saved.train.steps, saved.train.optimizer) == (24, 60, "adamw")
    assert json.loads((tmp_path / "run" / "config.json").read_text())["loss"]["similarity"] == "blend"
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["relevance"] == "label" and metrics["results"][0]["map"] > 0.9
    assert np.load(tmp_path / "run" / "codes.npz")["query_image"].shape == (12, 3)

    model.save(tmp_path / "model")
    with Index.create(tmp_path / "index", load_model(tmp_path / "model"), overwrite=True) as index:
        index.add(["r", "g", "b"], image=[toy_table / "photos" / f"{number}.png" for number in range(3)])
    with Index.open(tmp_path / "index") as index:
        hit, *_ = index.search(text="green bag", k=2, rerank=False)
        assert isinstance(hit, Hit) and hit.id == "g" and isinstance(hit.distance, int)
        assert index.remove(["r"]) == 1 and len(index) == 2 and "b" in index
    hits = json.loads(
        rdcmh("search", tmp_path / "index", "--text", "blue", "-k", 1, "--json", "--no-rerank")[1]
    )
    assert [hit["id"] for hit in hits] == ["b"]


def test_its_imports_and_errors_stand():
    from rdcmh_jax.data.builders.sets import RdcmhMirflickr, RdcmhNuswide, RdcmhWiki

    assert [each.name for each in (RdcmhWiki, RdcmhMirflickr, RdcmhNuswide)] == [
        "rdcmh_wiki",
        "rdcmh_mirflickr",
        "rdcmh_nuswide",
    ]
    assert issubclass(TrainingError, RdcmhError) and rdcmh_jax.load_config("wiki").data.name == "wiki"
    with pytest.raises(RdcmhError, match="Did you mean 'dcmh'"):
        train("wiki", settings={"method": "dcmhh"})
