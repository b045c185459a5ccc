import itertools
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, ndcg_score

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation import retrieval
from rdcmh_jax.evaluation.codes import Codes
from rdcmh_jax.evaluation.scoring import score


def random_codes(bits=12, queries=20, items=150, labels=5, density=0.3, names=("image", "text")):
    rng = np.random.default_rng(0)

    def draw(rows):
        return np.packbits(rng.random((rows, bits)) > 0.5, axis=1)

    return Codes(
        bits,
        {name: draw(queries) for name in names},
        {name: draw(items) for name in names},
        (rng.random((queries, labels)) < density).astype(np.uint8),
        (rng.random((items, labels)) < density).astype(np.uint8),
        unified=draw(items),
    )


def distances(query, database):
    return np.unpackbits(query[:, None] ^ database[None], axis=2).sum(axis=2, dtype=int)


def shared_counts(codes):
    return codes.query_labels.astype(int) @ codes.database_labels.T


def average_precision(relevant):
    ranks = np.flatnonzero(relevant) + 1
    return np.mean(np.arange(1, len(ranks) + 1) / ranks) if len(ranks) else 0.0


def by_sorting(distance, shared):
    """The metrics as they are defined, from a stable sort."""
    ranked = np.take_along_axis(shared, np.argsort(distance, axis=1, kind="stable"), axis=1)
    relevant, falling = ranked > 0, np.broadcast_to(-np.arange(shared.shape[1]), shared.shape)
    expected = {"map": sum(average_precision_score(r, falling[0]) for r in relevant if r.any()) / len(shared)}
    for k in retrieval.CUTOFFS:
        expected[f"map@{k}"] = np.mean([average_precision(row[:k]) for row in relevant])
        expected[f"precision@{k}"] = relevant[:, :k].mean()
        expected[f"recall@{k}"] = np.mean(relevant[:, :k].sum(axis=1) / relevant.sum(axis=1).clip(1))
        expected[f"ndcg@{k}"] = ndcg_score(2.0**ranked - 1, falling, k=k, ignore_ties=True)
    return expected | {"queries_without_relevant": (~relevant.any(axis=1)).sum()}


def assert_scores(result, expected):
    assert {key: result[key] for key in expected} == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    "shape",
    [
        {"bits": 1, "items": 2},
        {"bits": 12, "queries": 70},
        {"bits": 64, "items": 1200},
        {"bits": 300, "labels": 200, "density": 0.02},
        {"bits": 65, "labels": 70, "density": 0.8},
    ],
)
@pytest.mark.slow
def test_metrics_agree_with_sorting_and_scikit_learn(shape):
    codes = random_codes(**shape)
    distance, shared = distances(codes.query["image"], codes.database["text"]), shared_counts(codes)
    result = score(codes)["results"][0]
    assert_scores(result, by_sorting(distance, shared))

    found = distance <= np.arange(codes.bits + 1)[:, None, None]
    hits = (found & (shared > 0)).sum(axis=2)
    precision = (hits / found.sum(axis=2).clip(1)).mean(axis=1)
    recall = (hits / (shared > 0).sum(axis=1).clip(1)).mean(axis=1)
    assert result["curves"]["precision"] == pytest.approx(precision)
    assert result["curves"]["recall"] == pytest.approx(recall)
    assert_scores(result, {"precision@radius2": precision[:3][-1], "recall@radius2": recall[:3][-1]})


def test_any_cut_off_and_each_querys_own_scores():
    codes = random_codes(queries=70, items=1300, density=0.2)
    keys = ["map", "map@7", "map@1200", "map@9999"]
    result = score(codes, cutoffs=[1200, 7, 9999], per_query=keys)["results"][0]
    order = np.argsort(distances(codes.query["image"], codes.database["text"]), axis=1, kind="stable")
    relevant = np.take_along_axis(shared_counts(codes), order, axis=1) > 0
    for key, depth in zip(keys, (None, 7, 1200, None), strict=True):
        expected = [average_precision(row[:depth]) for row in relevant]
        assert result["per_query"][key] == pytest.approx(expected)
        assert result[key] == pytest.approx(np.mean(expected))
    with pytest.raises(RdcmhError, match="`cutoffs` are numbers of results"):
        score(codes, cutoffs=[0])


def test_the_plotted_curve_leaves_out_empty_lookups():
    codes = random_codes(bits=16)
    distance, relevant = distances(codes.query["image"], codes.database["text"]), shared_counts(codes) > 0
    distance, relevant = distance[relevant.any(axis=1)], relevant[relevant.any(axis=1)]
    curve = retrieval.lookup_curve(score(codes)["results"][0])
    assert 0 < curve["radius"][0] == np.sort(distance.min(axis=1))[len(distance) // 20] and len(
        relevant
    ) < len(codes.query_labels)
    for radius, precision, recall in zip(*curve.values(), strict=True):
        returned, hits = (distance <= radius).sum(axis=1), ((distance <= radius) & relevant).sum(axis=1)
        assert precision == pytest.approx(np.mean(hits[returned > 0] / returned[returned > 0]))
        assert recall == pytest.approx(np.mean(hits / relevant.sum(axis=1)))


def test_tie_aware_map_and_chance_are_means_over_every_order():
    codes = random_codes(bits=2, queries=8, items=6)
    distance, shared = distances(codes.query["image"], codes.database["text"]), shared_counts(codes)
    orders = np.array(list(itertools.permutations(range(6))))
    every_distance, every_shared = distance[:, orders].reshape(-1, 6), shared[:, orders].reshape(-1, 6)
    ranked = np.take_along_axis(every_shared, np.argsort(every_distance, axis=1, kind="stable"), axis=1)

    result = score(codes)["results"][0]
    assert result["map_tie_aware"] == pytest.approx(np.mean([average_precision(row) for row in ranked]))
    assert result["map_tie_aware"] != pytest.approx(result["map"])
    assert result["chance"]["map"] == pytest.approx(np.mean([average_precision(r) for r in every_shared]))


def test_chance_at_cutoffs_is_the_mean_over_every_rotation_of_the_database():
    codes = random_codes(queries=4, items=120)
    rotations = np.concatenate([np.roll(shared_counts(codes), shift, axis=1) for shift in range(120)])
    chance = score(codes)["results"][0]["chance"]
    falling = np.broadcast_to(-np.arange(120), rotations.shape)
    assert chance["ndcg@100"] == pytest.approx(ndcg_score(2.0**rotations - 1, falling, k=100))
    assert chance["precision@100"] == pytest.approx((rotations[:, :100] > 0).mean())


@pytest.mark.slow
def test_a_thousand_shared_labels_do_not_overflow_ndcg():
    labels = np.ones((2, 1100), np.uint8)
    labels[0, 1:] = 0
    code = np.zeros((2, 1), np.uint8)
    result = score(Codes(8, {"image": code[:1]}, {"text": code}, labels[1:], labels))["results"][0]
    assert result["ndcg@10"] == pytest.approx(1 / np.log2(3))


def test_every_ordered_pair_searches_the_database_of_its_protocol():
    names = ("image", "text", "sound")
    codes = random_codes(names=names)
    results = json.loads(json.dumps(score(codes), allow_nan=False))["results"]
    databases = {
        "encoded": codes.database,
        "unified": dict.fromkeys(names, codes.unified),
        "unseen": codes.query,
    }
    assert [(r["protocol"], r["query"], r["database"]) for r in results] == [
        (protocol, *pair) for protocol in databases for pair in itertools.permutations(names, 2)
    ]
    for result in results:
        labels = codes.query_labels if result["protocol"] == "unseen" else codes.database_labels
        distance = distances(codes.query[result["query"]], databases[result["protocol"]][result["database"]])
        ranked = zip(codes.query_labels @ labels.T, np.argsort(distance, axis=1, kind="stable"), strict=True)
        assert result["map"] == pytest.approx(np.mean([average_precision(row[by]) for row, by in ranked]))


@pytest.mark.parametrize("labels", [0, 3])
def test_without_labels_only_the_same_item_is_relevant(labels):
    codes = random_codes(queries=130, labels=labels, density=0)
    scores = score(codes, protocols=["encoded"])
    assert scores["relevance"] == "pair"
    assert [result["protocol"] for result in scores["results"]] == ["unseen", "unseen"]
    expected = by_sorting(distances(codes.query["image"], codes.query["text"]), np.eye(130, dtype=int))
    assert_scores(scores["results"][0], expected)
    assert scores["results"][0]["chance"]["recall@10"] == pytest.approx(10 / 130)


def test_a_quantizer_ranks_by_inner_product_with_the_sum_of_its_words():
    rng = np.random.default_rng(1)
    plain = random_codes(bits=24)
    # Whole numbers make different codes tie exactly.
    codebooks = rng.integers(-2, 3, (3, 4, 5)).astype(np.float32)
    outputs = {name: rng.integers(-2, 3, (20, 5)).astype(np.float32) for name in plain.query}
    query, database = ({name: code % 4 for name, code in d.items()} for d in (plain.query, plain.database))
    codes = replace(
        plain, query=query, database=database, unified=None, codebooks=codebooks, query_outputs=outputs
    )
    items = codebooks[np.arange(3), database["text"]].sum(axis=1)

    result = score(codes)["results"][0]
    assert_scores(result, by_sorting(-outputs["image"] @ items.T, shared_counts(codes)))
    assert not {"curves", "precision@radius2"} & set(result)
    backwards = replace(
        codes, database={"text": database["text"][::-1]}, database_labels=codes.database_labels[::-1]
    )
    assert score(backwards)["results"][0]["map_tie_aware"] == pytest.approx(result["map_tie_aware"])


def test_padding_bits_are_no_part_of_the_distance():
    codes = random_codes(bits=12)
    stray = {name: code | np.array([0, 15], np.uint8) for name, code in codes.database.items()}
    assert score(replace(codes, database=stray)) == score(codes)


def test_threads_and_block_size_change_nothing(monkeypatch):
    codes = random_codes(queries=200)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(score, [codes] * 3))
    monkeypatch.setattr(retrieval, "usable_cores", lambda: 1)
    monkeypatch.setattr(retrieval, "BLOCK_PAIRS", 1)
    assert together == [score(codes)] * 3


def test_what_cannot_be_scored_is_refused():
    codes = random_codes()
    with pytest.raises(RdcmhError, match="Did you mean 'unseen'"):
        score(codes, protocols=["unsen"])
    with pytest.raises(RdcmhError, match="Nothing to score under unified"):
        score(replace(codes, unified=None), protocols=["unified"])
    with pytest.raises(RdcmhError, match="no queries"):
        score(random_codes(queries=0))
    with pytest.raises(RdcmhError, match="query codes of two modalities"):
        score(random_codes(labels=0, names=["image"]))


@pytest.mark.slow
def test_scoring_and_the_report_do_not_import_jax():
    modules = "rdcmh_jax.evaluation.scoring, rdcmh_jax.reports.report"
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; sys.exit('jax' in sys.modules)"], check=True
    )
