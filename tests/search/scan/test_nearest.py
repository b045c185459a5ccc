import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdcmh_jax.search.scan import clusters, nearest, planes
from rdcmh_jax.search.scan.nearest import HammingScan, TableScan
from rdcmh_jax.search.scan.queries import plain_queries


def brute_force(codes, code):
    distances = np.bitwise_count(codes ^ code).sum(axis=1)
    order = np.argsort(distances, kind="stable")
    return order, distances[order]


def tied_codes(items, width, seed):
    rng = np.random.default_rng(seed)
    few = rng.integers(256, size=(50, width), dtype=np.uint8)
    return few[rng.integers(50, size=items)], few[:3] ^ 5


def assert_exact(found, codes, queries, k):
    for query, *ranking in zip(queries, *found, strict=True):
        for got, want in zip(ranking, brute_force(codes, query), strict=True):
            np.testing.assert_array_equal(got, want[:k])


@pytest.mark.parametrize("compiled", [False, True])
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    width=st.sampled_from([1, 2, 3, 4, 5, 8, 12, 16, 32, 40]),
    items=st.sampled_from([1, 7, 256, 257, 3000]),
    k=st.integers(1, 600),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_hamming_order_is_brute_force_with_ties_in_stored_order(compiled, width, items, k, seed):
    codes, queries = tied_codes(items, width, seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planes, "_CHUNK", 500)
        if not compiled:
            patch.delitem(sys.modules, "rdcmh_jax.search.scan.scan_loops", raising=False)
        found = planes.scan(planes.as_planes(codes), plain_queries(queries), k, compiled=compiled)
    assert_exact(found, codes, queries, k)


@pytest.mark.parametrize("flipped", [0.02, 0.1, 0.2, 0.5])
def test_the_quick_bound_on_64_bit_codes_loses_no_neighbour(flipped):
    rng = np.random.default_rng(0)
    queries = rng.integers(256, size=(40, 8), dtype=np.uint8)
    codes = queries[rng.integers(40, size=20_011)] ^ np.packbits(rng.random((20_011, 64)) < flipped, axis=1)
    found = planes.scan(planes.as_planes(codes), plain_queries(queries), 5, compiled=True)
    assert_exact(found, codes, queries, 5)


def test_codes_that_come_ever_nearer_are_all_kept():
    codes = np.packbits(np.tri(65, 64, -1, bool)[::-1], axis=1).repeat(9, axis=0)
    queries = np.zeros((1, 8), np.uint8)
    found = planes.scan(planes.as_planes(codes), plain_queries(queries), 4, compiled=True)
    assert_exact(found, codes, queries, 4)


@pytest.mark.parametrize("k", [1, 40, 500, 1000])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_scan_divided_among_threads_gives_the_same_order(monkeypatch, k, count):
    monkeypatch.setattr(planes, "WORDS_A_THREAD", 100)
    monkeypatch.setattr(planes, "THREADS", 3)
    monkeypatch.setattr(planes, "COMPILED_FROM", 0)
    codes, queries = tied_codes(1000, 8, 0)
    assert_exact(HammingScan(codes).nearest(plain_queries(queries[:count]), k), codes, queries[:count], k)


def test_reranking_orders_the_nearest_by_inner_product_with_tanh():
    rng = np.random.default_rng(0)
    signs, outputs = rng.choice([-1, 1], (2000, 12)), rng.normal(size=12)
    codes = np.packbits(signs > 0, axis=1)
    candidates = brute_force(codes, np.packbits(outputs > 0))[0][: nearest.RERANKED]
    products = (signs * np.tanh(outputs)).sum(axis=1)
    ((places, distances),) = HammingScan(codes).rank(outputs[None], 40, weighted=True)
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
    ((places, distances),) = TableScan(codes, codebooks).rank(outputs[None], 50, weighted=False)
    np.testing.assert_array_equal(places, np.argsort(-products, kind="stable")[:50])
    np.testing.assert_allclose(distances, -products[places])


@pytest.fixture
def clustered(monkeypatch):
    monkeypatch.setattr(nearest, "APPROXIMATE_FROM", 3000)
    monkeypatch.setattr(clusters, "PROBES", 4)
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(40, 32))[rng.integers(40, size=4050)] + rng.normal(0, 0.8, (4050, 32))
    return np.split(np.packbits(vectors > 0, axis=1), [50])


def test_approximate_search_finds_most_neighbours_and_always_k(clustered):
    queries, codes = clustered
    scan = HammingScan(codes, approximate=True)
    places, distances = scan.nearest(plain_queries(queries), 10)
    np.testing.assert_array_equal(distances, np.bitwise_count(codes[places] ^ queries[:, None]).sum(axis=2))
    assert 0.85 < np.mean(distances <= [brute_force(codes, code)[1][9:10] for code in queries]) < 1
    assert_exact(scan.nearest(plain_queries(queries[:2]), 3000), codes, queries[:2], 3000)


def test_clusters_are_saved_and_follow_the_codes(clustered, tmp_path, monkeypatch):
    (queries, codes), path = clustered, tmp_path / "clusters.npz"
    first = HammingScan(codes, approximate=True, path=path).nearest(plain_queries(queries), 10)
    saved = path.read_bytes()
    path.write_bytes(saved[:100])
    HammingScan(codes, approximate=True, path=path)
    assert path.stat().st_size == len(saved)

    monkeypatch.delattr(clusters, "_centres")
    with monkeypatch.context() as patch:
        patch.delattr(clusters, "assign")
        np.testing.assert_array_equal(
            HammingScan(codes, approximate=True, path=path).nearest(plain_queries(queries), 10), first
        )
    changed = HammingScan(np.concatenate([queries, codes[50:]]), approximate=True, path=path)
    assert not changed.nearest(plain_queries(queries), 1)[1].any()
