"""The memory and processor time that stalled uploads and huge batches cost `rdcmh serve`, on Linux."""

import argparse
import http.client
import os
import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

MEGABYTE = 2**20


def connect(port: int) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120))


def post(path: str, body: bytes, port: int) -> str:
    with connect(port) as connection:
        connection.request("POST", path, body)
        return str(connection.getresponse().status)


def stall(port: int, uploads: int = 20) -> str:
    """Sends all but the last megabyte of each upload, then a search beside them."""
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(port)) for _ in range(uploads)]
        for connection in connections:
            connection.request("POST", "/api/search/image", headers={"Content-Length": str(64 * MEGABYTE)})
            for _ in range(63):
                connection.send(bytes(MEGABYTE))
        search = post("/api/search/batch", b'{"texts": ["cat"]}', port)
        statuses: Counter[str] = Counter()
        deadline = time.monotonic() + 20
        for connection in connections:
            connection.sock.settimeout(max(deadline - time.monotonic(), 0.01))
            try:
                statuses[str(connection.getresponse().status)] += 1
            except TimeoutError:
                statuses["none"] += 1
        return ", ".join(f"{count} x {status}" for status, count in statuses.items()) + f"; {search}"


def memory(process: int, key: str) -> int:
    """Returns a process's memory now ("VmRSS") or at its peak ("VmHWM"), in megabytes."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(int(line.split()[1]) >> 10 for line in lines if line.startswith(key))


def processor_seconds(process: int) -> float:
    user, system = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def measure(case: Callable[[int], str], index: Path, checkout: Path) -> tuple[str, float, int]:
    """Runs a case on a new server, since a used one has freed memory that would hide the next peak."""
    command = [sys.executable, "-m", "rdcmh_jax", "serve", str(index.absolute()), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=checkout) as server:
        try:
            address = re.search(r"127\.0\.0\.1:(\d+)", server.stdout.readline()) if server.stdout else None
            if address is None:
                raise SystemExit("The server did not start.")
            Path(f"/proc/{server.pid}/clear_refs").write_text("5")  # starts the peak anew
            before, start = memory(server.pid, "VmRSS"), processor_seconds(server.pid)
            status = case(int(address[1]))
            return status, processor_seconds(server.pid) - start, memory(server.pid, "VmHWM") - before
        finally:
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", type=Path, help="an index whose model reads raw text")
    parser.add_argument("--checkout", type=Path, default=Path(), help="whose server to run (default: this)")
    args = parser.parse_args()

    def batch_of(part: bytes) -> Callable[[int], str]:
        body = b'{"vectors": [' + part * (30 * MEGABYTE // len(part)) + b"[]]}"
        return partial(post, "/api/search/batch", body)

    cases = {
        "20 stalled uploads of 63 MB, and a search": stall,
        "A batch of 30 MB of empty lists": batch_of(b"[],"),
        "A batch of 30 MB of numbers": batch_of(b"0.5,"),
    }
    print("| Case | Status | Processor seconds | More memory, MB |\n|---|---|--:|--:|")
    for name, case in cases.items():
        status, seconds, megabytes = measure(case, args.index, args.checkout)
        print(f"| {name} | {status} | {seconds:.2f} | {megabytes:,} |")


if __name__ == "__main__":
    main()
