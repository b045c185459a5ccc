import itertools
from dataclasses import replace

import numpy as np
import pytest

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation.code_files import read_codes
from rdcmh_jax.evaluation.codes import Codes, write_codes
from rdcmh_jax.evaluation.health import collapse_signs
from rdcmh_jax.evaluation.scoring import score


def captioned(pictures=60, labels=0, noise=0.25, seed=0):
    """One to five texts a picture, in shuffled rows. Returns the codes, and those of each picture once."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(pictures), rng.integers(1, 6, pictures)))
    bits = rng.random((pictures, 16)) > 0.5
    image = np.packbits(bits, axis=1)[groups]
    text = np.packbits(bits[groups] ^ (rng.random((len(groups), 16)) < noise), axis=1)
    classes = np.eye(4, dtype=np.uint8)[groups % 4, :labels]
    both = {"image": image, "text": text}
    codes = Codes(16, both, both, classes, classes, unified=text, query_groups=groups, database_groups=groups)
    return codes, np.sort(np.unique(groups, return_index=True)[1])


def recall_by_sorting(query, query_groups, database, database_groups, k):
    distances = np.bitwise_count(query[:, None] ^ database).sum(axis=2)
    first = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return (database_groups[first] == query_groups[:, None]).any(axis=1).mean()


@pytest.mark.parametrize("labels", [0, 4])
def test_a_picture_is_one_item_and_any_of_its_texts_is_a_hit(labels):
    codes, once = captioned(labels=labels)
    pictures = codes.query["image"][once], codes.query_groups[once]
    texts = codes.query["text"], codes.query_groups
    to_text, to_image = score(codes)["results"][-2:]
    assert (to_text["queries"], to_image["database_items"]) == (60, 60)
    for k in (1, 5, 10):
        assert to_text[f"pair_recall@{k}"] == recall_by_sorting(*pictures, *texts, k)
        assert to_image[f"pair_recall@{k}"] == recall_by_sorting(*texts, *pictures, k)
    assert to_image["chance"]["pair_recall@5"] == pytest.approx(5 / 60)


def test_label_metrics_count_a_picture_once():
    codes, once = captioned(labels=4)
    labels, text = codes.query_labels, codes.query["text"]
    plain = Codes(16, {"text": text}, {"image": codes.query["image"][once]}, labels, labels[once])
    results = {(r["protocol"], r["query"]): r for r in score(codes)["results"]}
    assert results["encoded", "text"] == score(plain)["results"][0]
    assert results["unified", "text"]["database_items"] == 60
    assert results["unified", "image"]["database_items"] == len(text)


def test_ties_do_not_flatter_and_chance_is_the_mean_over_every_order():
    groups, same = np.array([0, 0, 0, 1, 1, 2, 3]), np.zeros((7, 1), np.uint8)
    codes = Codes(8, {"image": same, "text": same}, {}, same[:, :0], same[:0, :0], query_groups=groups)
    to_text = score(codes)["results"][0]
    assert (to_text["pair_recall@1"], to_text["pair_recall@5"]) == (0.25, 0.5)
    found = [len(set(groups[list(first)])) / 4 for first in itertools.combinations(range(7), 5)]
    assert to_text["chance"]["pair_recall@5"] == pytest.approx(np.mean(found))


def test_the_file_keeps_groups(tmp_path):
    codes, path = captioned()[0], tmp_path / "codes.npz"
    write_codes(path, codes)
    assert np.load(path)["format_version"] == 2
    assert score(read_codes(path)) == score(codes)
    with pytest.raises(RdcmhError, match="'query_groups' is int64 of shape"):
        replace(codes, query_groups=codes.query_groups[1:])


def test_without_labels_useless_codes_are_a_collapse_and_weak_ones_are_not():
    for seed in range(8):
        useless = captioned(300, noise=0.5, seed=seed)[0]
        assert "near chance" in " ".join(collapse_signs(useless, score(useless)))
    weak = captioned(300, noise=0.4)[0]
    assert collapse_signs(weak, score(weak)) == []


def test_shared_codes_are_noted_but_a_picture_does_not_share_with_itself():
    codes = captioned(200)[0]
    assert score(codes)["notes"] == []
    coarse = replace(codes, database={"image": codes.database["image"] & np.uint8(3)})
    assert score(coarse)["notes"][0].startswith("200 items share 16 image codes.")
