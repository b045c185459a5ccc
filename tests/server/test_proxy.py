"""The manual's nginx configuration, in a real nginx on loopback."""

import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urljoin

import httpx
import pytest

MANUAL = (Path(__file__).parents[2] / "docs" / "server.md").read_text(encoding="utf-8")


@contextmanager
def nginx(folder, upstream, prefix):
    """Runs nginx with the manual's `location` block, and gives its address."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program:
        pytest.skip("needs nginx on PATH")
    location = re.search(r"```nginx\n(.*?)```", MANUAL, re.DOTALL)[1]
    location = location.replace("http://127.0.0.1:8000", upstream).replace("/search/", prefix)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n"
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port};\n{location} }} }}"
    )
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf"]) as process:
        try:
            while process.poll() is None:
                with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.02)
            yield f"http://127.0.0.1:{port}{prefix}"
        finally:
            process.terminate()


@pytest.mark.parametrize("prefix", ["/", "/search/"])
def test_the_page_and_the_api_work_behind_nginx(prefix, serving, shop_folder, picture, tmp_path):
    headers = {"Host": "example.test", "Authorization": "Bearer secret"}
    with (
        serving(shop_folder, token="secret", allow_hosts=["example.test"]) as direct,
        nginx(tmp_path, direct.url, prefix) as url,
        httpx.Client(base_url=url, headers=headers, trust_env=False, verify=False, timeout=60) as client,
    ):
        files = re.findall(r'(?:href|src)="([^#?"]+)"', client.get("").text)
        assert len(files) > 5 and all(client.get(urljoin(url, name)).is_success for name in files)
        base = client.get("openapi.json").json()["servers"][0]["url"]
        assert urljoin(f"{url}openapi.json", base) == url
        large = picture("green") + bytes(3 * 2**20)  # over nginx's own limit
        assert client.post("api/search/image", content=large).json()["hits"][0]["id"] == "g"
        assert client.get("api/info", headers={"Authorization": ""}).status_code == 401
        assert client.get("api/info", headers={"Host": "other.test"}).status_code == 403
