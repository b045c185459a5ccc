import hashlib
import http.server
import re
import socket
import threading
from email.utils import formatdate
from types import SimpleNamespace

import pytest
from huggingface_hub import constants

from rdcmh_jax.encoders import hub
from rdcmh_jax.encoders.clip import CLIP_TEXT
from rdcmh_jax.encoders.hub import DownloadError, find_backbone_file, find_file
from rdcmh_jax.encoders.pinned import PinnedFiles
from rdcmh_jax.errors import RdcmhError

NOW = 1_000_000_000


@pytest.fixture
def hub_on_port(monkeypatch, tmp_path):
    """Gives the client an empty cache, and a hub on loopback."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)

    def point_at(port):
        address = f"http://127.0.0.1:{port}"
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", address + "/{repo_id}/resolve/{revision}/{filename}"
        )

    return point_at


@pytest.fixture
def server(hub_on_port, monkeypatch):
    """Serves each file as its own path, after the `failures` listed under (method, file name)."""
    state = SimpleNamespace(failures={}, waits=[])
    monkeypatch.setattr(hub, "sleep", state.waits.append)
    monkeypatch.setattr(hub, "time", lambda: NOW)
    monkeypatch.setattr("time.sleep", lambda _: None)  # some versions of the client retry too

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name, body = self.path.rpartition("/")[2], self.path.encode()
            found = 200, {"ETag": hashlib.sha1(body).hexdigest(), "X-Repo-Commit": "a" * 40}
            status, headers = (state.failures.get((self.command, name)) or [found]).pop(0)
            self.send_response(status)
            for header in (headers | {"Content-Length": len(body)}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        def do_HEAD(self):
            self.do_GET()

    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as running:
        hub_on_port(running.server_port)
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        running.shutdown()


def test_offline_only_a_cached_file_is_found(hub_on_port, tmp_path):
    cached = tmp_path / "models--owner--model"
    (cached / "refs").mkdir(parents=True)
    (cached / "refs/main").write_text("abc")
    (cached / "snapshots/abc").mkdir(parents=True)
    (cached / "snapshots/abc/tokenizer.json").write_text("cached")
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        hub_on_port(refusing.getsockname()[1])
        assert find_file("owner/model", "tokenizer.json").read_text() == "cached"
        with pytest.raises(DownloadError, match="Try again online"):
            find_file("owner/model", "model.safetensors")


@pytest.mark.parametrize(
    ("code", "message"), [("RepoNotFound", "Check the name"), ("EntryNotFound", "has no model.safetensors")]
)
def test_what_the_hub_lacks_is_named_at_once(code, message, server):
    server.failures["HEAD", "model.safetensors"] = [(404, {"X-Error-Code": code})]
    with pytest.raises(RdcmhError, match=message):
        find_file("owner/model", "model.safetensors")
    assert server.waits == []


def test_a_busy_hub_is_asked_again_when_it_says(server):
    server.failures["HEAD", "model.safetensors"] = [
        (429, {"Retry-After": "7"}),
        (503, {}),
        (502, {"Retry-After": formatdate(NOW + 30, usegmt=True)}),
        (500, {"Retry-After": "soon"}),
    ]
    assert find_file("owner/model", "model.safetensors").read_text().endswith("main/model.safetensors")
    assert server.waits == [7, 2, 30, 8]


@pytest.mark.parametrize("request_", [("GET", "model.safetensors"), ("HEAD", "config.json")])
def test_a_failure_later_in_the_download_is_retried_too(request_, server):
    server.failures[request_] = [(507, {})] * 2
    path = find_file("owner/model", "model.safetensors")
    assert path.read_text().endswith("model.safetensors") and path.with_name("config.json").is_file()
    assert server.waits == [1, 2]


@pytest.mark.parametrize(("headers", "waits"), [({}, [1, 2, 4, 8, 16]), ({"Retry-After": "3600"}, [])])
def test_retrying_ends(headers, waits, server):
    server.failures["HEAD", "model.safetensors"] = [(429, headers)] * 9
    with pytest.raises(DownloadError, match=r"429.*Try again later"):
        find_file("owner/model", "model.safetensors")
    assert server.waits == waits


def test_a_repository_needs_no_config(server):
    server.failures["HEAD", "config.json"] = [(404, {"X-Error-Code": "EntryNotFound"})]
    assert find_file("owner/model", "model.safetensors").is_file()


def test_a_rate_limit_is_waited_out_for_as_long_as_its_header_says(server):
    server.failures["HEAD", "model.safetensors"] = [
        (429, {"RateLimit": '"resolvers";r=0;t=300', "RateLimit-Policy": '"fixed window";"api";q=500;w=300'}),
        (429, {"RateLimit": '"api";r=499;t=200'}),  # It comes with every answer, and is not the reason.
        (503, {"RateLimit": '"api";r=0;t=200'}),
        (429, {"ratelimit": '"api"; r=0; t=55', "Retry-After": "9"}),
    ]
    assert find_file("owner/model", "model.safetensors").is_file()
    assert server.waits == [301, 2, 4, 56]


def test_pinned_files_come_together_after_their_size_is_said_and_are_checked(server, caplog):
    caplog.set_level("INFO", "rdcmh_jax")
    served = {name: f"/owner/model/resolve/{'a' * 40}/{name}".encode() for name in ("weights", "words")}
    files = PinnedFiles(
        "owner/model", "a" * 40, {k: hashlib.sha256(v).hexdigest() for k, v in served.items()}
    )
    path = files.path("weights")
    assert "weights of owner/model (1 MB)" in caplog.text
    server.failures["HEAD", "words"] = [(403, {})]
    assert files.path("words").read_bytes() == served["words"] and server.failures["HEAD", "words"]

    path.write_bytes(served["weights"].upper())
    with pytest.raises(RdcmhError, match=f"damaged or has changed.*Delete {re.escape(str(path.resolve()))}"):
        files.path("weights")
    path.resolve().unlink()
    assert files.path("weights").read_bytes() == served["weights"]


def test_a_backbones_revision_is_for_its_own_repository_alone(server):
    assert "/refs%2Fpr%2F15/" in find_backbone_file(CLIP_TEXT, "", "tokenizer.json").read_text()
    assert "/main/" in find_backbone_file(CLIP_TEXT, "owner/model", "tokenizer.json").read_text()
