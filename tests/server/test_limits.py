"""Uploads that are too large, stall or pile up, and JSON that would be costly to parse."""

import http.client
import json
import time
import tracemalloc
from contextlib import ExitStack, closing

import pytest

from rdcmh_jax import RdcmhError
from rdcmh_jax.server import limits
from rdcmh_jax.server.bodies import read_batch, read_vector
from rdcmh_jax.server.uploads import Uploads

MEGABYTE = bytes(2**20)


@pytest.fixture
def begin_upload(client):
    """Declares a picture of some length, sends some megabytes of it, and leaves the connection open."""

    def begin(length, megabytes=0):
        connection = http.client.HTTPConnection("127.0.0.1", client.base_url.port, timeout=60)
        connections.enter_context(closing(connection))
        connection.request("POST", "/api/search/image", headers={"Content-Length": str(length)})
        for _ in range(megabytes):
            connection.send(MEGABYTE)
        return connection

    with ExitStack() as connections:
        yield begin


@pytest.fixture
def traced():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.fixture
def wait_for_bytes(monkeypatch):
    """Waits until the server holds so many bytes of uploads."""
    seen, store = [], Uploads._store
    monkeypatch.setattr(Uploads, "_store", lambda self, *rest: (seen.append(self), store(self, *rest)))

    def wait(count):
        deadline = time.monotonic() + 60
        while not seen or seen[0].waiting_bytes != count:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    return wait


def test_a_large_upload_is_refused_before_it_is_sent(client, begin_upload, monkeypatch):
    assert begin_upload(limits.MAX_UPLOAD_BYTES + 1).getresponse().status == 413
    monkeypatch.setattr(limits, "MAX_UPLOAD_BYTES", 100)
    assert client.post("/api/search/image", content=iter([bytes(60)] * 2)).status_code == 413
    assert client.post("/api/search/image", files={"file": b"x"}).status_code == 415


def test_stalled_uploads_hold_little_memory_and_no_worker(
    client, begin_upload, wait_for_bytes, picture, traced, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_WAITING_BYTES", 41 * 2**20)
    monkeypatch.setattr(limits, "STALL_SECONDS", 300)
    stalled = [begin_upload(20 * 2**20, 10) for _ in range(4)]
    wait_for_bytes(40 * 2**20)
    assert traced() < 8 * 2**20
    assert client.post("/api/search/image", content=picture("red")).json()["hits"][0]["id"] == "r"
    busy = client.post("/api/search/image", content=MEGABYTE * 2)
    assert (busy.status_code, busy.headers["Retry-After"]) == (503, "5")
    for connection in stalled:
        connection.close()
    wait_for_bytes(0)


@pytest.mark.parametrize("limit", ["STALL_SECONDS", "UPLOAD_SECONDS"])
def test_an_upload_that_stops_is_ended(begin_upload, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 0.1)
    response = begin_upload(100).getresponse()
    assert (response.status, response.will_close) == (408, True)


def test_a_full_disk_is_reported(client, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tempfile.SpooledTemporaryFile.rollover", full)
    response = client.post("/api/search/image", content=MEGABYTE)
    assert response.status_code == 503 and "No space left" in response.json()["error"]


@pytest.mark.parametrize("part", [b"[],", b"{},", b'"ab",', b"0.5,", b"[", b'"\\"",[],'])
def test_a_huge_batch_is_refused_without_being_parsed(part, traced):
    body = b'{"vectors": [' + part * (4 * 2**20 // len(part)) + b"[]]}"
    with pytest.raises(RdcmhError, match="at most 1,000 queries"):
        read_batch(body, 1, 768)
    assert traced() < 4 * len(body)


def test_batches_at_the_limit_are_read_however_they_are_saved():
    texts, vectors = ['[{,"\\é' * 150] * 1000, [[0.5] * 128] * 1000
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        body = json.dumps({"texts": texts}, ensure_ascii=False).encode(encoding)
        assert read_batch(body, 100, 0) == ("text", texts)
        assert read_vector("[1, 2.5]".encode(encoding)) == [1, 2.5]
    assert read_batch(json.dumps({"vectors": vectors}).encode(), 100, 128) == ("vector", vectors)
    with pytest.raises(RdcmhError, match="at most 1,000 queries"):
        read_batch(json.dumps({"ids": [1] * 1001}).encode(), 1, 0)
