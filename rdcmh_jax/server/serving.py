"""Runs the API on a socket, once everything that a request needs is loaded and compiled."""

import ipaddress
import logging
import socket
from pathlib import Path

import numpy as np
import uvicorn

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.index import CurrentBuild
from rdcmh_jax.search.query.searcher import Searcher
from rdcmh_jax.server.api import create_app
from rdcmh_jax.server.batching import BATCH

logger = logging.getLogger(__name__)

LOOPBACK_NAMES = frozenset({"localhost", "127.0.0.1", "[::1]"})


class Server:
    """Listens once it is made, and answers from `run` until `stop` or Ctrl-C."""

    def __init__(self, folder: Path, host: str, port: int, *, approximate: bool = False) -> None:
        current = CurrentBuild(folder, approximate=approximate)
        self._socket = _listen(host, port)
        address, port = self._socket.getsockname()[:2]
        name = f"[{address}]" if ":" in address else address
        self.url = f"http://{name}:{port}"
        app = create_app(current, hosts=allowed_hosts(host, address))
        warm_up(current())
        config = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=3)
        config.load()  # its imports, which the first request would otherwise wait for
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        with self._socket:
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True


def allowed_hosts(host: str, address: str) -> frozenset[str] | None:
    """On loopback, its usual names. Elsewhere the names are unknown, so any is allowed."""
    if ipaddress.ip_address(address).is_loopback:
        return LOOPBACK_NAMES | {host.lower(), address}
    logger.warning("There is no login: anyone who can reach %s can read every item in this index.", host)
    return None


def warm_up(searcher: Searcher) -> None:
    searcher.update_words()
    for name, tower in searcher.model.towers.items():
        examples = {"text": "a", "image": np.zeros((8, 8, 3), np.uint8)}
        outputs = searcher.model.outputs(name, examples.get(tower.kind, np.ones(len(tower.scaler.mean))))
        with searcher.database.reading() as connection:
            snapshot = searcher.snapshot(connection)
            codes = snapshot.codes(connection, name)
            if tower.kind == "text":
                for words in (1, 50, 200):  # A text network is compiled for each of a few lengths.
                    searcher.encoder.encode(name, "a " * words)
                searcher.model.outputs(name, [f"{'a ' * 50}{number}" for number in range(BATCH)])
                snapshot.match(connection, "a")
        if len(codes.rows):
            for _ in range(2):  # The second scan of many codes loads the compiled loop.
                codes.scan.rank(outputs, 1, weighted=False)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError, TypeError) as error:
        raise RdcmhError(f"Cannot listen on {host}:{port}: {error}. Try another `port` or `host`.") from error
    # Connections inherit this. Without it, a small reply waits 40 ms for the client's delayed ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
