from dataclasses import replace

import numpy as np
import pytest

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.fingerprint import fingerprint
from rdcmh_jax.data.modalities import Features, Texts
from rdcmh_jax.data.splits import visible_labels
from rdcmh_jax.errors import RdcmhError


@pytest.fixture
def path(tmp_path):
    random = np.random.default_rng(0)
    labels = np.hstack([np.eye(5)[np.arange(125) % 5], np.ones((125, 1))])
    np.savez(tmp_path / "a.npz", image=random.random((125, 4)), text=random.random((125, 3)), labels=labels)
    return tmp_path / "a.npz"


def test_the_drawn_split_is_disjoint_and_follows_its_seed(load, path):
    dataset = load(path, train_size=40)
    assert (len(dataset.train), len(dataset.query), len(dataset.database)) == (40, 25, 100)
    assert sorted([*dataset.query, *dataset.database]) == list(range(125))
    assert set(dataset.train) < set(dataset.database)
    assert (np.diff(dataset.train) > 0).all()
    assert load(path).query.tolist() == dataset.query.tolist() != load(path, seed=1).query.tolist()


def test_validation_never_touches_the_queries(load, path):
    real, held = load(path), load(path, validation=True)
    assert len(held.query) == 20
    assert sorted([*held.train, *held.query]) == real.train.tolist()
    assert held.database.tolist() == held.train.tolist()


def test_hiding_changes_only_what_training_sees(load, path):
    hidden, dropped = (load(path, unlabeled_fraction=0.7, drop_unlabeled=drop) for drop in (False, True))
    assert hidden.labels.sum() == 250
    assert hidden.train_labels.any(axis=1).sum() == 30
    assert dropped.train.tolist() == hidden.train[hidden.train_labels.any(axis=1)].tolist()
    assert len(dropped.database) == 100
    missing = load(path, missing_label_fraction=0.3)
    assert missing.train_labels.sum() == 140
    assert (missing.train_labels <= missing.labels[missing.train]).all()


def test_queries_are_drawn_from_labeled_items(load, tmp_path):
    classes = np.where(np.arange(100) < 30, np.arange(100) % 2, -1)
    np.savez(tmp_path / "a.npz", image=np.ones((100, 2)), text=np.ones((100, 3)), labels=classes)
    query = load(tmp_path / "a.npz").query
    assert len(query) == 15
    assert query.max() < 30


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queries": 125}, "only 125 items"),
        ({"train_size": 101}, "only 100 rows"),
        ({"unlabeled_fraction": 1.0, "drop_unlabeled": True}, "Only 0 of 125"),
        ({"unlabeled_fraction": float("nan")}, "must be a number"),
        ({"unlabeled_fraction": 1.5}, "between 0 and 1"),
        ({"seed": -1}, "data.seed"),
        ({"name": "wikki"}, "Did you mean 'wiki'"),
        ({"encoding": "base64"}, "no text encoding"),
    ],
)
def test_impossible_settings(load, path, settings, message):
    with pytest.raises(RdcmhError, match=message):
        load(path, **settings)


def test_the_fingerprint_names_the_part_that_differs(load, path):
    dataset = load(path)

    def differing(one, other):
        return {part for part, value in fingerprint(one).items() if fingerprint(other)[part] != value}

    def with_text(text):
        return replace(dataset, modalities={**dataset.modalities, "text": text})

    changed = dataset.modalities["text"].values.copy()
    changed[77, 1] += 1e-6
    assert differing(dataset, load(path.rename(path.with_name("moved.npz")))) == set()
    assert differing(dataset, with_text(Features(changed))) == {"text"}
    assert differing(with_text(Texts(["ab", "c"])), with_text(Texts(["a", "bc"]))) == {"text"}
    assert differing(dataset, replace(dataset, train_labels=0 * dataset.train_labels)) == {"labels"}
    assert differing(dataset, replace(dataset, query=dataset.query[1:])) == {"split"}


@pytest.mark.parametrize("labels_each", [1, 2])
def test_flipped_labels_are_wrong_ones_of_whole_pictures(labels_each):
    pictures = sum(np.eye(6, dtype=np.uint8)[(np.arange(200) + shift) % 6] for shift in range(labels_each))
    true, groups = pictures.repeat(2, axis=0), np.arange(200).repeat(2)
    shown = visible_labels(true, groups, DataConfig(flipped_label_fraction=0.3))
    assert (shown > true).sum() == (shown < true).sum() == round(0.3 * true.sum())
    assert (shown.sum(axis=1) == labels_each).all() and (shown[::2] == shown[1::2]).all()
    every = np.ones((9, 2), np.uint8)
    assert (visible_labels(every, None, DataConfig(flipped_label_fraction=1)) == every).all()
