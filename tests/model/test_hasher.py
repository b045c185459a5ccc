import dataclasses
import pickle

import jax
import numpy as np
import pytest

from rdcmh_jax import RdcmhError, load_model
from rdcmh_jax.core.vectors import unit_length
from rdcmh_jax.model.coders import hasher as hashing
from rdcmh_jax.model.coders.hasher import Hasher, fit_hasher, random_hasher
from rdcmh_jax.model.embedders.vectors import Vectors
from rdcmh_jax.model.model import (
    embedder_fingerprint,
    embedding_model,
    model_fingerprint,
    vector_model,
)

WIDTH, BITS = 24, 20
_rng = np.random.default_rng(0)
_SPREAD = 0.94 ** np.arange(WIDTH)
ITEMS = unit_length(_rng.normal(size=(1500, WIDTH)) * _SPREAD + 0.6)
QUERIES = unit_length(_rng.normal(size=(700, WIDTH)) * np.roll(_SPREAD**6, 4))  # they look along few axes
CODES = np.packbits(_rng.random((500, BITS)) < 0.5, axis=1)
PUBLIC = Hasher(ITEMS[0], ITEMS[:BITS] - ITEMS.mean(axis=0), metric="cosine")


def recall(hasher, queries):
    """On items and queries that no fit has read."""
    items, queries = ITEMS[1000:], queries[-200:]
    signs = np.unpackbits(hasher.encode(items), axis=1, count=hasher.bits) * 2.0 - 1
    lists = (np.argsort(-scores)[:, :10] for scores in (queries @ items.T, hasher.weights(queries) @ signs.T))
    return np.mean([np.isin(*pair) for pair in zip(*lists, strict=True)])


@pytest.fixture(scope="module")
def fitted():
    return fit_hasher(ITEMS[:1000], BITS, queries=QUERIES[:500])


@pytest.mark.slow
def test_fitting_raises_recall_and_sample_queries_raise_it_further(fitted):
    plain = fit_hasher(ITEMS[:1000], BITS)
    assert recall(plain, ITEMS) > recall(random_hasher(WIDTH, BITS), ITEMS) + 0.15
    assert recall(fitted, QUERIES) > recall(plain, QUERIES) + 0.1
    assert (fitted.fitted_rows, fitted.fitted_queries, plain.fitted_queries) == (1000, 500, 0)


@pytest.mark.slow
def test_more_bits_than_numbers_go_on_helping():
    assert recall(fit_hasher(ITEMS[:1000], 8 * WIDTH), ITEMS) > 0.9


@pytest.mark.slow
def test_a_code_depends_on_nothing_but_the_stored_vector(fitted):
    codes = fitted.encode(ITEMS)
    np.testing.assert_array_equal(fitted.encode(ITEMS[::-1].astype(np.float16))[::-1], codes)
    np.testing.assert_array_equal(fitted.encode(ITEMS[700:701]), codes[700:701])
    assert fitted.encode(ITEMS[:0]).shape == (0, 3)


@pytest.mark.slow
def test_items_that_are_all_alike_decode_to_themselves():
    same = np.tile(ITEMS[0], (1000, 1))
    hasher = fit_hasher(same, BITS, queries=np.tile(QUERIES[0], (500, 1)))
    np.testing.assert_allclose(hasher.decode(hasher.encode(same[:1])), same[:1], atol=1e-3)
    assert np.isfinite(hasher.weights(QUERIES)).all()


@pytest.mark.slow
def test_a_saved_model_keeps_its_hasher_and_both_fingerprints(fitted, tmp_path):
    first = vector_model(WIDTH, 64)
    model = first.with_hasher(dataclasses.replace(fitted, query_head=2 * fitted.decoder))
    model.save(tmp_path)
    opened = load_model(tmp_path)
    assert opened.embedding_width and opened.bits == BITS and opened.coder.fitted_rows == 1000
    assert model_fingerprint(opened) == model_fingerprint(model) != model_fingerprint(first)
    assert (
        embedder_fingerprint(opened) == embedder_fingerprint(first) != embedder_fingerprint(vector_model(5))
    )
    np.testing.assert_array_equal(opened.encode("vector", 4 * ITEMS), model.encode("vector", ITEMS))


@pytest.mark.slow
def test_the_inner_product_keeps_lengths_and_the_default_warns_of_them(caplog):
    items = ITEMS[:1000] * np.random.default_rng(0).uniform(20, 60, (1000, 1))
    truth, found = np.argsort(-ITEMS[1000:] @ items.T)[:, :10], {}
    for metric in ("inner_product", None):
        assert not caplog.text
        hasher = Hasher.fit(items, 8 * WIDTH, metric=metric)
        rows = hasher.search(hasher.encode(items), ITEMS[1000:])[1]
        found[hasher.metric] = (rows[:, None] == truth[:, :, None]).sum() / truth.size
    assert found["inner_product"] > 0.9 > 0.3 > found["cosine"] and "metric='inner_product'" in caplog.text


@pytest.mark.slow
def test_each_modality_is_coded_from_its_own_mean(tmp_path):
    given = {"text": -ITEMS[1000:1300], "image": ITEMS[:1000]}
    embedding_model(dict.fromkeys(given, Vectors(WIDTH))).refitted(given, BITS).save(tmp_path)
    model, alone = load_model(tmp_path), fit_hasher(given["image"], BITS)
    np.testing.assert_array_equal(model.coder.decoder, alone.decoder)
    assert model.coder.fitted_rows == 1300
    for name, rows in given.items():
        errors = rows - model.coder.of(name).decode(model.encode(name, rows))
        assert np.square(errors).sum() < 0.5 * np.square(rows - rows.mean(axis=0)).sum()
    assert (
        abs(model.coder.usage(model.coder.fuse([rows[:300] for rows in given.values()])) - 0.5).max() < 0.25
    )


def test_search_scores_the_cosine_with_what_a_code_decodes_to():
    products = QUERIES[:9] @ PUBLIC.decode(CODES).T
    scores, rows = PUBLIC.search(CODES, 3 * QUERIES[:9], k=7)
    np.testing.assert_array_equal(rows, np.argsort(-products)[:, :7])
    np.testing.assert_allclose(scores, np.take_along_axis(products, rows, 1), atol=1e-5)
    assert [PUBLIC.search(CODES[:n], QUERIES[0])[1].shape for n in (0, 4)] == [(1, 0), (1, 4)]
    assert PUBLIC.search(CODES, QUERIES[:0])[0].shape == (0, 10)


def test_decode_and_weights_work_under_jit():
    np.testing.assert_allclose(jax.jit(PUBLIC.decode)(CODES), PUBLIC.decode(CODES), atol=1e-5)
    np.testing.assert_allclose(jax.jit(PUBLIC.weights)(3 * QUERIES), PUBLIC.weights(QUERIES), atol=1e-5)


@pytest.mark.parametrize("metric", hashing.METRICS)
def test_a_hasher_that_has_coded_is_pickled_and_saved_and_opens_as_a_model_too(metric, tmp_path):
    hasher, items = dataclasses.replace(PUBLIC, metric=metric), 3 * ITEMS[:20]
    codes = hasher.encode(items)
    hasher.save(tmp_path)
    for copy in pickle.loads(pickle.dumps(hasher)), Hasher.load(tmp_path):
        np.testing.assert_equal(copy.search(codes, items), hasher.search(codes, items))
    model = load_model(tmp_path)
    assert model_fingerprint(model) == model_fingerprint(
        vector_model(WIDTH, metric=metric).with_hasher(hasher)
    )
    np.testing.assert_array_equal(model.encode("vector", items), codes)
    np.testing.assert_array_equal(model.query_codes("vector", items), hasher.query_codes(items))


def test_faiss_gives_the_scores_of_search_after_it_has_saved_the_index():
    faiss = pytest.importorskip("faiss")
    index = faiss.deserialize_index(faiss.serialize_index(PUBLIC.to_faiss(CODES)))
    scores, rows = index.search(3 * QUERIES, 10)
    np.testing.assert_allclose(
        scores, np.take_along_axis(QUERIES @ PUBLIC.decode(CODES).T, rows, 1), atol=0.02
    )
    np.testing.assert_allclose(scores, PUBLIC.search(CODES, QUERIES)[0], atol=0.02)


def test_its_codebooks_score_as_its_weights_do():
    rng = np.random.default_rng(0)
    hasher = dataclasses.replace(random_hasher(WIDTH, BITS), mean=ITEMS[0], query_head=QUERIES[:BITS])
    signs = rng.choice([-1, 1], (30, BITS))
    words = hasher.codebooks[np.arange(3), np.packbits(signs > 0, axis=1)].sum(axis=1)
    np.testing.assert_allclose(
        words @ ITEMS[1], signs @ hasher.weights(ITEMS[1]) + ITEMS[0] @ ITEMS[1], atol=1e-5
    )


def test_a_small_collection_gets_a_hasher_that_needs_no_data_until_it_grows():
    hasher = fit_hasher(ITEMS[: hashing.MIN_ROWS - 1], BITS)
    assert hasher.fitted_rows == 0 and np.array_equal(hasher.decoder, random_hasher(WIDTH, BITS).decoder)
    for rows, last in (0, hashing.MIN_ROWS - 1), (1000, 1999):
        hasher = dataclasses.replace(hasher, fitted_rows=rows)
        assert not hasher.is_outgrown(last) and hasher.is_outgrown(last + 1)
    assert not dataclasses.replace(hasher, fitted_rows=hashing.SAMPLE_ROWS).is_outgrown(10**9)


@pytest.mark.parametrize("length", [1e-30, 7.0, 1e30])
def test_embeddings_of_any_length_come_out_at_unit_length(length):
    np.testing.assert_allclose(
        vector_model(WIDTH).outputs("vector", length * ITEMS[:9]), ITEMS[:9], atol=1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vector_model(3).outputs("vector", [[1, 2, 3], [0, 0, 0]]), "Row 1 .* all zeros"),
        (lambda: vector_model(3).outputs("vector", [1, np.nan, 3]), "Row 0 .* NaN"),
        (lambda: vector_model(3).encode("vector", [1, 2]), "3 features a row, not 2"),
        (lambda: vector_model(3).with_hasher(random_hasher(4)), "takes 4 numbers"),
        (lambda: Hasher.fit(ITEMS, metric="l2"), "no metric 'l2'"),
        (lambda: Hasher.fit(["a", "b"]), "a row of numbers for each item"),
        (lambda: Hasher.fit([[1, 2], [3]]), "all of one length"),
        (lambda: Hasher.fit([[1, 2], [0, 0]]), "all zeros"),
        (lambda: Hasher.fit(1e-7 * ITEMS, metric="inner_product"), "too small"),
        (lambda: random_hasher(WIDTH).search(CODES[:, :5], ITEMS), "rows of 32 uint8"),
        (lambda: random_hasher(WIDTH).decode(ITEMS), "rows of 32 uint8"),
        (lambda: random_hasher(WIDTH, BITS).search(CODES, ITEMS, 0), "`k=0`"),
        (lambda: random_hasher(WIDTH, BITS).search(CODES, np.nan * ITEMS), "NaN"),
        (lambda: random_hasher(WIDTH).query_codes(np.nan * ITEMS), "NaN"),
        (lambda: random_hasher(WIDTH).weights(ITEMS[:, :5]), "queries of 24 numbers"),
        (lambda: vector_model(3, 0), "`bits=0`"),
        (lambda: vector_model(10**6), "1 to 8,192 numbers"),
        (lambda: fit_hasher(ITEMS, 10**6), "from 1 to 4,096"),
        (lambda: fit_hasher(ITEMS, queries=QUERIES[:, :5]), "24 numbers for each sample query"),
        (lambda: fit_hasher(np.nan * ITEMS), "NaN"),
        (lambda: random_hasher(WIDTH).encode(1e9 * ITEMS), "beyond 65,504"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(RdcmhError, match=message):
        call()
