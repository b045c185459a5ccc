import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdcmh_jax.search import nearest
from rdcmh_jax.search.nearest import HammingScan, nearest_by_tables


def brute_force(codes, code):
    distances = (np.unpackbits(codes, axis=1) != np.unpackbits(code)).sum(axis=1)
    order = np.argsort(distances, kind="stable")
    return order, distances[order]


@pytest.mark.parametrize("width", [1, 2, 3, 4, 8, 16, 32])
@given(items=st.sampled_from([1, 7, 500, 70_000]), k=st.integers(1, 600), seed=st.integers(0, 99))
def test_hamming_order_is_brute_force_with_ties_in_stored_order(width, items, k, seed):
    rng = np.random.default_rng(seed)
    few = rng.integers(256, size=(50, width), dtype=np.uint8)
    codes = few[rng.integers(50, size=min(items, 140_000 // width))]
    found = HammingScan(codes).nearest(few[0] ^ 5, k)
    for got, want in zip(found, brute_force(codes, few[0] ^ 5), strict=True):
        np.testing.assert_array_equal(got, want[:k])


@pytest.mark.parametrize("k", [1, 40, 500, 1000])
def test_a_scan_divided_among_threads_gives_the_same_order(monkeypatch, k):
    monkeypatch.setattr(nearest, "CODES_A_THREAD", 100)
    monkeypatch.setattr(nearest, "THREADS", 3)
    codes = np.random.default_rng(0).integers(256, size=(1000, 1), dtype=np.uint8)
    places, _ = HammingScan(codes).nearest(codes[-1], k)
    np.testing.assert_array_equal(places, brute_force(codes, codes[-1])[0][:k])


def test_reranking_orders_the_nearest_by_inner_product_with_tanh():
    rng = np.random.default_rng(0)
    signs, outputs = rng.choice([-1, 1], (2000, 12)), rng.normal(size=12)
    codes = np.packbits(signs > 0, axis=1)
    candidates = brute_force(codes, np.packbits(outputs > 0))[0][: nearest.RERANKED]
    products = (signs * np.tanh(outputs)).sum(axis=1)
    places, distances = HammingScan(codes).reranked(outputs, 40)
    assert places.tolist() == sorted(candidates, key=lambda place: -products[place])[:40]
    assert places.tolist() != candidates[:40].tolist()
    np.testing.assert_allclose(
        distances, 6 - 6 * products[places] / np.abs(np.tanh(outputs)).sum(), atol=1e-9
    )


def test_tables_rank_by_inner_product_with_the_sum_of_words():
    rng = np.random.default_rng(0)
    codebooks, outputs = rng.normal(size=(2, 4, 6)), rng.normal(size=6)
    codes = rng.integers(4, size=(300, 2), dtype=np.uint8)
    products = ((codebooks[0, codes[:, 0]] + codebooks[1, codes[:, 1]]) * outputs).sum(axis=1)
    places, distances = nearest_by_tables(codes, codebooks, outputs, 50)
    np.testing.assert_array_equal(places, np.argsort(-products, kind="stable")[:50])
    np.testing.assert_allclose(distances, -products[places])


def test_approximate_search_finds_most_neighbours_and_always_k(monkeypatch):
    monkeypatch.setattr(nearest, "APPROXIMATE_FROM", 4000)
    monkeypatch.setattr(nearest, "PROBES", 4)
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(40, 32))[rng.integers(40, size=4050)] + rng.normal(0, 0.8, (4050, 32))
    queries, codes = np.split(np.packbits(vectors > 0, axis=1), [50])
    scan = HammingScan(codes, approximate=True)
    recall = np.mean([scan.nearest(code, 10)[1] <= brute_force(codes, code)[1][9] for code in queries])
    assert 0.85 < recall < 1
    np.testing.assert_array_equal(scan.nearest(queries[0], 3000)[0], brute_force(codes, queries[0])[0][:3000])
