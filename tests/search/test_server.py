import asyncio
import http.client
import io
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import jax
import numpy as np
import pytest
from PIL import Image

from rdcmh_jax import Index, RdcmhError
from rdcmh_jax.server import api
from rdcmh_jax.server.batching import BATCH, Batcher
from rdcmh_jax.server.serving import Server, allowed_hosts


@pytest.fixture(scope="module")
def client(make_shop, serving, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    make_shop(folder)
    with serving(folder) as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        yield client


def ids(response):
    return "".join(hit["id"] for hit in response.raise_for_status().json()["hits"])


def test_words_pictures_and_items_are_searched(client, picture):
    assert client.get("/api/search?text=green&k=1").json()["hits"] == [
        {
            "id": "g",
            "distance": 0,
            "hamming": 0,
            "modality": "image",
            "text": "green bag",
            "labels": ["bag"],
            "fields": {},
            "has_thumbnail": True,
            "found_by": "both",
        }
    ]
    assert ids(client.post("/api/search/image", content=picture("blue", (900, 600), "JPEG"))) == "brg"
    assert ids(client.get("/api/search?id=r&source=image&target=image")) == "gb"
    nothing = client.get("/api/search?text=purple").json()
    assert nothing["hits"] == [] and "no word" in nothing["note"]
    assert client.get("/api/search?text=red+bagg").json()["note"].endswith(": bagg.")


def test_searches_and_pages_are_filtered(client, picture):
    assert ids(client.get("/api/search?text=red&where=price>5&k=1")) == "b"
    assert ids(client.post("/api/search/image?label=warm&label=hat", content=picture("blue"))) == "r"
    page = client.get("/api/items?where=price>1&offset=1").json()
    assert ([item["id"] for item in page["items"]], page["total"]) == (["b"], 2)
    nothing = client.get("/api/search?id=r&label=warm&label=bag").json()
    assert (nothing["hits"], nothing["note"]) == ([], "No result passes the filter.")


def test_a_batch_has_a_result_for_each_query(client):
    for body in ({"texts": ["blue", "plum", "hat"]}, {"ids": ["b", "g", "b"]}):
        ((kind, queries),) = body.items()
        results = client.post("/api/search/batch?k=2", json=body).json()["results"]
        alone = [client.get("/api/search", params={kind[:-1]: each, "k": 2}).json() for each in queries]
        assert [(each["hits"], each["note"]) for each in results] == [(a["hits"], a["note"]) for a in alone]
    assert client.post("/api/search/batch", json={"texts": []}).json()["results"] == []


def test_an_id_is_found_in_either_unicode_form(serving, shop, tmp_path, picture):
    shop.add("cafe\u0301", image=picture("red"))
    with serving(tmp_path / "shop") as url, httpx.Client(base_url=url, trust_env=False) as client:
        assert ids(client.get("/api/search?id=caf\xe9&target=image")) == "rgb"
        assert client.get("/api/thumbnail?id=caf\xe9").headers["content-type"] == "image/jpeg"


@pytest.mark.slow
def test_a_phones_200_megapixel_photo_is_searched(client):
    file = io.BytesIO()
    Image.new("L", (16320, 12240), 255).save(file, "JPEG")
    hits = client.post("/api/search/image", content=file.getvalue()).json()["hits"]
    assert [hit["hamming"] for hit in hits] == [8, 8, 8]


def test_a_heic_upload_is_searched(client):
    sample = (Path(__file__).parents[1] / "data" / "files" / "turned.heic").read_bytes()  # red beside blue
    assert ids(client.post("/api/search/image", content=sample))[-1] == "g"


def test_the_index_is_described_and_browsed(client):
    assert client.get("/api/info").json()["modalities"][1] == {"name": "text", "kind": "text", "items": 3}
    page = client.get("/api/items?offset=1&limit=1").json()
    assert ([item["id"] for item in page["items"]], page["total"]) == (["g"], 3)
    thumbnail = Image.open(io.BytesIO(client.get("/api/thumbnail?id=b").content))
    assert thumbnail.getpixel((5, 5)) == pytest.approx((0, 0, 255), abs=3)
    assert "/api/search/image" in client.get("/openapi.json").json()["paths"]


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("/api/search", None, 400, "either text or id"),
        ("/api/search?text=red&k=1001", None, 400, "k: .* 1000"),
        ("/api/search?text=red&k=0", None, 400, "k: "),
        pytest.param(f"/api/search?text={'a' * 1001}", None, 400, "text: .* 1000 characters", id="long"),
        ("/api/search?text=red&target=sound", None, 400, "no modality 'sound'"),
        ("/api/search?id=x", None, 404, "no item"),
        ("/api/thumbnail?id=../index.json", None, 404, "no picture"),
        ("/static/%2e%2e/api.py", None, 404, "Not Found"),
        ("/docs", None, 404, "Not Found"),
        ("/api/search/image", b"<svg/>", 400, "not a picture"),
        ("/api/search/image", b"P5 8000 8000 255 ", 400, "limit is 51,000,000"),
        ("/api/search/vector", b"[1, 2]", 400, "cannot take a feature vector"),
        ("/api/search/vector", b'["1"]', 400, "list of numbers"),
        ("/api/search?text=red&where=price", None, 400, "cannot read 'price'"),
        ("/api/items?where=prize<3", None, 400, "Did you mean 'price'"),
        ("/api/search/batch", b'["red"]', 400, "The body must be"),
        ("/api/search/batch", b'{"texts": ["red"], "k": 3}', 400, "Options go in the address"),
        ("/api/search/batch", b'{"ids": ["r", "x"]}', 404, "no item with the id 'x'"),
        ("/api/search/batch", b'{"ids": [["r"]]}', 400, "An id is"),
        pytest.param(
            "/api/search/batch?k=1000", b'{"ids": [%b"r"]}' % (b'"r",' * 100), 400, "100,000 hits", id="hits"
        ),
    ],
)
def test_bad_requests_get_a_reason(client, path, body, status, message):
    response = client.request("POST" if body else "GET", path, content=body)
    assert response.status_code == status
    assert re.search(message, response.json()["error"])


def test_a_large_upload_is_refused_before_it_is_sent(client, monkeypatch):
    connection = http.client.HTTPConnection("127.0.0.1", client.base_url.port, timeout=20)
    connection.request("POST", "/api/search/image", headers={"Content-Length": str(api.MAX_UPLOAD_BYTES + 1)})
    assert connection.getresponse().status == 413
    connection.close()
    monkeypatch.setattr(api, "MAX_UPLOAD_BYTES", 100)
    assert client.post("/api/search/image", content=iter([bytes(60)] * 2)).status_code == 413
    assert client.post("/api/search/image", files={"file": b"x"}).status_code == 415


def test_only_loopback_names_are_answered(client, caplog):
    hosts = {"localhost:1": 200, "[::1]:1": 200, "example.test": 403, "localhost.example.test": 403}
    assert {host: client.get("/", headers={"Host": host}).status_code for host in hosts} == hosts
    assert allowed_hosts("0.0.0.0", "0.0.0.0") is None
    assert "There is no login" in caplog.text


def test_a_taken_port_is_reported(client, shop, tmp_path):
    with pytest.raises(RdcmhError, match="another `port`"):
        Server(tmp_path / "shop", "127.0.0.1", client.base_url.port)


def test_32_clients_get_their_own_answers(client):
    words = ["red", "green", "blue"] * 32
    with ThreadPoolExecutor(32) as pool:
        found = list(pool.map(lambda word: ids(client.get(f"/api/search?text={word}&k=1")), words))
    assert found == [word[0] for word in words]


def test_queries_that_wait_are_answered_together_and_fail_alone():
    calls = []

    def search(key, queries):
        calls.append((key, queries))
        return [key / query for query in queries]

    async def ask_all(asked):
        batcher = Batcher(search)
        return await asyncio.gather(*(batcher.ask(*each) for each in asked), return_exceptions=True)

    assert asyncio.run(ask_all([(6, 2), (8, 2), (6, 3)])) == [3, 4, 2]
    assert calls == [(6, [2, 3]), (8, [2])]
    assert asyncio.run(ask_all([(6, 2)] * (BATCH + 1))) == [3] * (BATCH + 1)
    assert [len(queries) for _, queries in calls[2:]] == [BATCH, 1]
    first, failed, last = asyncio.run(ask_all([(6, 2), (6, 0), (6, 3)]))
    assert (first, type(failed), last) == (3, ZeroDivisionError, 2)


def test_a_slow_search_holds_up_no_other_route(client, monkeypatch):
    started, released, search = threading.Event(), threading.Event(), api._search

    def held(*arguments):
        started.set()
        assert released.wait(60)
        return search(*arguments)

    monkeypatch.setattr(api, "_search", held)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(client.get, "/api/search?text=red&k=1")
        assert started.wait(60) and client.get("/api/info").json()["items"] == 3
        released.set()
        assert ids(slow.result()) == "r"


def test_requests_compile_nothing_and_see_changes(shop, make_shop, serving, tmp_path, picture):
    events = []

    def record(name, *_, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    with serving(tmp_path / "shop") as url, httpx.Client(base_url=url, trust_env=False) as client:
        events.clear()
        assert ids(client.get("/api/search?text=red")) == "rgb"
        assert ids(client.post("/api/search/image", content=picture("green"))) == "grb"
        client.post("/api/search/batch", json={"texts": ["red"] * BATCH}).raise_for_status()
        shop.remove("r")
        assert ids(client.get("/api/search?text=red")) == "gb"
        Index.create(tmp_path / "shop", shop.model, overwrite=True)
        assert ids(client.get("/api/search?text=red")) == ""
    jax.monitoring.unregister_event_duration_listener(record)
    assert not any("compile" in name for name in events)


def test_vectors_are_searched(serving, sign_model, tmp_path):
    Index.create(tmp_path, sign_model).add(["a", "b"], image=np.array([[1] * 12, [-1] * 12]))
    with serving(tmp_path) as url, httpx.Client(base_url=url, trust_env=False) as client:
        assert ids(client.post("/api/search/vector?source=text", json=[-1] * 12)) == "ba"
        batch = client.post("/api/search/batch?source=text&k=1", json={"vectors": [[-1] * 12, [0.5] * 12]})
        assert [each["hits"][0]["id"] for each in batch.json()["results"]] == ["b", "a"]
        assert "Name one as the source" in client.post("/api/search/vector", json=[1] * 12).text
        assert "NaN" in client.post("/api/search/vector?source=text", content=f"[{'1,' * 11}NaN]").text
