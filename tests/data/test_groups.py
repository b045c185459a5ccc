from dataclasses import replace

import numpy as np
import pytest

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.dataset import Dataset, as_dataset, validation_version, with_hidden_labels
from rdcmh_jax.data.modalities import Features
from rdcmh_jax.data.source import Source, Split, row_numbers


def source_of(groups, **more):
    labels = (np.random.default_rng(0).random((groups.max() + 1, 4)) < 0.6).astype(np.uint8)
    labels[:, 0] = 1
    modalities = dict.fromkeys(("image", "text"), Features(np.ones((len(groups), 2))))
    return Source(
        "a", modalities, row_numbers(len(groups)), labels[groups], tuple("abcd"), groups=groups, **more
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("validation", [False, True])
def test_every_draw_counts_and_picks_whole_pictures(seed, validation):
    random = np.random.default_rng(seed)
    groups = random.permutation(np.repeat(np.arange(60), random.integers(1, 5, 60)))
    config = DataConfig(seed=seed, queries=7, train_size=50, validation=validation, unlabeled_fraction=0.5)
    dataset = as_dataset(source_of(groups), config)
    for rows, pictures in (
        (dataset.train, 40 if validation else 50),
        (dataset.query, 10 if validation else 7),
    ):
        assert len(set(groups[rows])) == pictures
        assert np.isin(groups, groups[rows]).sum() == len(rows)
    assert not set(groups[dataset.query]) & set(groups[dataset.database])
    trained = groups[dataset.train]
    assert 2 * len(set(trained[dataset.train_labels.any(axis=1)])) == len(set(trained))
    thinned = with_hidden_labels(dataset, DataConfig(missing_label_fraction=0.4)).train_labels
    assert thinned.sum() < dataset.train_labels.sum()
    assert len(np.unique(np.column_stack([trained, thinned]), axis=0)) == len(set(trained))


def test_a_given_split_that_parts_pictures_is_mended_with_a_warning():
    groups, rows = np.arange(60) // 3, np.arange(60)
    dataset = as_dataset(source_of(groups, split=Split(rows[:46], rows[46:], rows[:46])), DataConfig())
    assert (dataset.train.tolist(), dataset.query.tolist()) == (list(range(48)), list(range(48, 60)))
    assert "parts the texts of 1 pictures" in dataset.warnings[0]
    last = rows % 3 == 2
    dataset = as_dataset(source_of(groups, split=Split(rows[~last], rows[last], rows[~last])), DataConfig())
    assert len(dataset.query) == 12
    assert "A split by picture is drawn" in dataset.warnings[0]


def test_the_validation_version_is_the_one_that_the_config_gives():
    source = source_of(np.arange(150) // 3)
    dataset = as_dataset(source, DataConfig(seed=2))
    made, configured = (
        validation_version(dataset, seed=2),
        as_dataset(source, DataConfig(seed=2, validation=True)),
    )
    for part in ("train", "query", "database", "train_labels"):
        np.testing.assert_array_equal(getattr(made, part), getattr(configured, part))
    own = validation_version(replace(dataset, validation=dataset.train[:6]))
    assert own.query.tolist() == dataset.train[:6].tolist()


def test_one_id_a_picture():
    x = np.ones((24, 2))
    dataset = Dataset.from_arrays({"image": x, "text": x}, groups=[f"p{n % 12}" for n in range(24)])
    rows, ids = dataset.pictures(np.array([3, 13, 15]))
    assert (rows.tolist(), ids.tolist()) == ([3, 13], ["p3", "p1"])


def test_flickr8k_has_its_own_three_parts(load, flickr8k, photo_numbers):
    dataset, held = (load(flickr8k, name="flickr8k", validation=each) for each in (False, True))
    assert photo_numbers(dataset) == dataset.groups.tolist() == np.repeat(range(19), 5).tolist()
    assert dataset.modalities["text"].values[6] == "a photo 1 caption 1 ."
    assert dataset.train.tolist() == held.train.tolist() == held.database.tolist() == list(range(60))
    assert (held.query.tolist(), dataset.query.tolist()) == (list(range(60, 75)), list(range(75, 95)))
