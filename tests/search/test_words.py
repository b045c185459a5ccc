"""Typed queries also match the items' own words."""

import dataclasses
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdcmh_jax import Index
from rdcmh_jax.search.query import fusion
from rdcmh_jax.search.store.folder import write_lock

TEXTS = {
    "mouse trap": "mouse trap",
    "mouse": "mouse",
    "goose": "goose",
    "leaf": "maple leaf",
    "wolf": "wolf",
    "cherries": "cherries",
    "bus": "bus",
    "fly": "fly",
    "ties": "silk tie",
    "stripes": "stripes shirt, large",
    "striped": "large striped shirt",
    "cafe": "Café Crème",
    "shoe": "これは赤い靴です",
    "other shoe": "靴下は赤",
    "thai": "รองเท้าสีแดง",
    "drill": "Bosch drill GSR-120",
    "near": 'NEAR AND "quoted" text:',
    "second": "trap, goose",
}


@pytest.fixture(scope="module")
def index(tmp_path_factory, colour_model, picture):
    index = Index.create(tmp_path_factory.mktemp("words"), colour_model)
    ids = [f"#{number}" for number in range(len(TEXTS))]
    index.add(ids, image=[picture("red")] * len(TEXTS), text=list(TEXTS.values()))
    index.add("sku77", image=picture("blue"), labels=["kind=Tools"], fields={"brand": ["Makita"]})
    return index


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        *[("mice", "mouse"), ("the mouse", "mouse"), ("geese", "goose"), ("maple leaves", "leaf")],
        *[("wolves", "wolf"), ("a cherry", "cherries"), ("buses", "bus"), ("flies", "fly")],
        *[("ties", "ties"), ("shirts striped", "striped"), ("shirt stripe", "stripes")],
        *[("CAFE creme", "cafe"), ("cafe\u0301", "cafe"), ("赤い靴", "shoe"), ("รองเท้า", "thai")],
        *[("gsr 120", "drill"), ("GSR-120", "drill"), ("drilling", "drill"), ('near "quoted', "near")],
    ],
)
def test_a_word_that_the_model_never_saw_finds_its_item(index, typed, name):
    hit = index.search(text=typed)[0]
    assert (hit.text, hit.found_by, hit.distance, hit.hamming) == (TEXTS[name], "words", 0, None)


@pytest.mark.parametrize("typed", ["makita", "SKU77", "tool"])
def test_fields_labels_and_ids_are_matched(index, typed):
    assert [hit.id for hit in index.search(text=typed)] == ["sku77"]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"\"*^:(){}+-,§\0\ud800'%", "NOT", " OR ", "NEAR(", "text", "é", " "])))
def test_typed_text_is_never_syntax(index, pieces):
    typed = "".join(pieces)
    assert "wolf" in [hit.text for hit in index.search(text=f"{typed} wolf {typed}", k=20)]


def test_words_come_first_and_codes_order_the_rest(shop, picture):
    shop.add(["x", "y"], image=[picture("blue"), picture("red")], text=["red hat, large", "cap"])
    found = [(hit.id, hit.distance, hit.hamming, hit.found_by) for hit in shop.search(text="red hats", k=3)]
    assert found == [("r", 0, 0, "both"), ("x", pytest.approx(8), 8, "both"), ("y", 54, 0, "codes")]
    assert [hit.found_by for hit in shop.search(text="red hats", k=2)] == ["both", "words"]
    plain = shop.search(text="red hats", k=3, rerank=False)
    assert [(hit.id, hit.distance, hit.found_by) for hit in plain] == [
        ("r", 0, "codes"),
        ("y", 0, "codes"),
        ("g", 8, "codes"),
    ]
    assert shop.search(text="hats", rerank=False) == []


def test_an_item_with_no_picture_is_found_by_its_words_unless_pictures_are_asked_for(shop):
    shop.add("t", text="blue scarf")
    hit = shop.search(text="blue scarf")[0]
    assert (hit.id, hit.modality, hit.hamming, hit.found_by) == ("t", "text", None, "words")
    assert [hit.id for hit in shop.search(text="blue scarf", target="image")] == ["b", "r", "g"]


@pytest.mark.parametrize("quantized", [False, True])
def test_the_first_k_are_the_start_of_the_whole_ranking(tmp_path, colour_model, monkeypatch, quantized):
    rng = np.random.default_rng(0)
    codebooks = rng.normal(size=(2, 256, 12)).astype(np.float32) if quantized else None
    index = Index.create(tmp_path, dataclasses.replace(colour_model, codebooks=codebooks))
    pool = ["red", "green", "blue", "hat", "bag", "wool"]
    index.add(range(80), text=[f"{rng.choice(pool[:3])} {' '.join(rng.choice(pool, 4))}" for _ in range(80)])
    whole = index.search(text="red wool hat", k=80)
    assert [hit.distance for hit in whole] == sorted(hit.distance for hit in whole)
    complete = [{"red", "wool", "hat"} <= set(hit.text.split()) for hit in whole]
    assert complete[0] and complete == sorted(complete, reverse=True)
    monkeypatch.setattr(fusion, "RERANKED", 1)
    for k in (1, 7, 50):
        assert index.search(text="red wool hat", k=k) == whole[:k]


def test_words_follow_changes(shop):
    shop.add("r", text="red cap")
    shop.remove("g")
    assert [[hit.id for hit in hits] for hits in shop.search_many(text=["hat", "bag", "cap"])] == [
        [],
        [],
        ["r"],
    ]


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).parent / "fixtures" / "index-v1", tmp_path / "index")


def database(folder):
    return closing(sqlite3.connect(next(folder.glob("data-*/items.sqlite")), isolation_level=None))


def test_a_released_index_gains_words_and_notices_a_releases_writes(released):
    index = Index.open(released)
    assert [hit.id for hit in index.search(text="shoes")] == ["b"]
    with database(released) as connection:
        assert connection.execute("SELECT count(*) FROM words").fetchone() == (3,)
        (row,) = connection.execute("DELETE FROM items WHERE id = 'b' RETURNING row").fetchall()[0]
        connection.execute(
            "INSERT INTO items VALUES (?, 'b', ?, NULL)", [row, json.dumps({"text": "blue boot"})]
        )
        connection.execute("UPDATE state SET revision = revision + 1")
    assert (index.search(text="shoes"), index.search(text="boots")[0].id) == ([], "b")


def test_a_released_index_that_cannot_be_written_has_words_too(released, monkeypatch):
    before = next(released.glob("data-*/items.sqlite")).read_bytes()
    with write_lock(released), Index.open(released) as index:
        assert index.search(text="shoes")[0].id == "b"
    monkeypatch.setattr("os.access", lambda *_, **__: False)  # Permissions would not bind a superuser.
    assert Index.open(released).search(text="shoes")[0].id == "b"
    assert next(released.glob("data-*/items.sqlite")).read_bytes() == before


def test_an_item_that_lacks_a_word_scores_half_its_share(tmp_path, colour_model, picture):
    texts = {"both": "wide hat stand", "one": "wide shoe", "other": "hat box", "none": "sock"}
    index = Index.create(tmp_path, colour_model)
    index.add(list(texts), image=[picture("red")] * 4, text=list(texts.values()))
    distances = {hit.id: hit.distance for hit in index.search(text="red wide hat")}
    # "red" is in no item, and weighs log(1 + 4). The others are in two each, and weigh log(1 + 4 / 2).
    share = np.log(3) / (np.log(5) + 2 * np.log(3))
    points = [(distances["none"] - distances[name]) / colour_model.bits for name in ("one", "other", "both")]
    np.testing.assert_allclose(points, [share / 2, share / 2, 2 * share], rtol=1e-5)
