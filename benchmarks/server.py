"""Text queries to `rdcmh serve` on loopback, from one client and from several, against the same in Python."""

import argparse
import http.client
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from urllib.parse import urlencode

import numpy as np

from rdcmh_jax.search.index import Index

K = 24
Timed = list[tuple[str, float, list[str] | None]]


def timed(search: Callable[[str], list[str] | None], queries: list[str]) -> Timed:
    results = []
    for words in queries:
        start = time.perf_counter()
        ids = search(words)
        results.append((words, time.perf_counter() - start, ids))
    return results


def client(port: int, queries: list[str]) -> Timed:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:

        def search(words: str) -> list[str] | None:
            connection.request("GET", f"/api/search?{urlencode({'text': words, 'k': K})}")
            response = connection.getresponse()
            body = response.read()
            return [hit["id"] for hit in json.loads(body)["hits"]] if response.status == 200 else None

        return timed(search, queries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", type=Path, help="an index whose model reads raw text")
    parser.add_argument("--requests", type=int, default=1920, help="in all, divided among the clients")
    parser.add_argument("--clients", type=int, nargs="+", default=[1, 8, 32])
    args = parser.parse_args()

    logging.disable(logging.WARNING)
    index = Index.open(args.index)
    items = index.browse(0, args.requests).items
    texts = [" ".join(item.text.split()[:3]) for item in items if item.text]
    queries = [texts[number % len(texts)] for number in range(args.requests)]
    index.search(text=queries[0])
    direct = timed(lambda words: [hit.id for hit in index.search(text=words, k=K)], queries)
    expected = {words: ids for words, _, ids in direct}
    runs = {"Python, no server": ([direct], sum(seconds for _, seconds, _ in direct))}

    command = [sys.executable, "-m", "rdcmh_jax", "serve", str(args.index), "--port", "0"]
    with tempfile.NamedTemporaryFile() as log:
        environment = os.environ | {"JAX_LOG_COMPILES": "1"}
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, env=environment) as server:
            try:
                assert server.stdout is not None
                address = re.search(rb"127\.0\.0\.1:(\d+)", server.stdout.readline())
                if address is None:
                    raise SystemExit(Path(log.name).read_text())
                at_start = Path(log.name).read_text().count("Compiling ")
                for clients in args.clients:
                    shares = [queries[number::clients] for number in range(clients)]
                    start = time.perf_counter()
                    with ThreadPoolExecutor(clients) as pool:
                        done = list(pool.map(client, [int(address[1])] * clients, shares))
                    runs[f"Server, {clients} at once"] = done, time.perf_counter() - start
                later = Path(log.name).read_text().count("Compiling ") - at_start
            finally:
                server.terminate()

    print(f"{len(index):,} items, k = {K}. Compilations: {at_start} at the start, {later} on requests.\n")
    print(
        "| Caller | First, ms | Median, ms | 99%, ms | Against Python | Queries a second | Errors or wrong |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    base = np.median([seconds for _, seconds, _ in direct])
    for name, (results, elapsed) in runs.items():
        times = np.array([seconds for each in results for _, seconds, _ in each])
        wrong = sum(ids != expected[words] for each in results for words, _, ids in each)
        median, slow = np.percentile(times, [50, 99])
        print(
            f"| {name} | {1000 * times[0]:.1f} | {1000 * median:.1f} | {1000 * slow:.1f} "
            f"| {median / base:.1f} | {len(times) / elapsed:,.0f} | {wrong} |"
        )


if __name__ == "__main__":
    main()
