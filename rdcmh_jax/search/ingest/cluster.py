"""Encoding shards on a Dask cluster's workers, while this process lists the items and writes the index."""

import logging
import pickle
import secrets
import tempfile
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import distributed

from rdcmh_jax.data.images.archives import TarMember
from rdcmh_jax.data.images.references import Images, PixelRow, Reference
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest.digests import picture_digests
from rdcmh_jax.search.ingest.encoding import Encoded, Shard, encode_shard
from rdcmh_jax.search.ingest.finished import FinishedShards, load_shard, save_shard
from rdcmh_jax.search.ingest.items import Part

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10
SHARDS_A_THREAD = 2  # one being encoded, and one waiting
_GO_ON = "Run the same command again to go on from the finished shards."
_SAME_PATHS = "Every worker must see the pictures at the same path as this machine."
_LOADING = threading.Lock()


@contextmanager
def connected(address: str) -> Iterator[distributed.Client]:
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise RdcmhError(
            f"`dask`: no scheduler answers at {address} ({error}). Give the address that it printed, "
            "such as tcp://10.0.0.1:8786."
        ) from error
    with client:
        yield client


class SharedModel(distributed.WorkerPlugin):
    """A saved model's files. The scheduler hands them once to each worker, also to one that joins later."""

    def __init__(self, folder: Path) -> None:
        self.name = f"rdcmh-model-{secrets.token_hex(8)}"
        self._files = {path.name: path.read_bytes() for path in folder.iterdir()}
        self._model: Model | None = None

    def model(self) -> "Model":
        from rdcmh_jax.model.model import load_model

        with _LOADING:
            if self._model is None:
                with tempfile.TemporaryDirectory() as folder:
                    for name, content in self._files.items():
                        Path(folder, name).write_bytes(content)
                    self._model, self._files = load_model(folder), {}
            return self._model


@dataclass
class _Task:
    shard: Shard
    path: Path | None = None
    future: distributed.Future | None = None
    result: Encoded | None = None


def encode_on_cluster(
    client: distributed.Client, model_folder: Path, finished: FinishedShards, shards: Iterable[Shard]
) -> Generator[Encoded, None, None]:
    """Only a few shards for each of the cluster's threads are under way, whatever the collection's size."""
    plugin, tasks, resumed = SharedModel(model_folder), deque[_Task](), 0
    with _failures_reported():
        try:
            client.register_plugin(plugin)
        except ImportError as error:
            raise RdcmhError(
                f"`dask`: install this version of rdcmh-jax for the scheduler and every worker ({error})."
            ) from error
        threads = sum(client.nthreads().values())
    if not threads:
        logger.info("The scheduler has no worker yet. Waiting for one.")
    try:
        for shard in shards:
            task = _Task(shard, finished.path_of(shard)) if shard else _Task(shard, result=Encoded())
            tasks.append(task)
            if task.path and (saved := load_shard(task.path)):
                task.result, resumed = saved, resumed + 1
            elif task.path:
                with _failures_reported():
                    task.future = client.submit(_encode, plugin.name, _packed(shard), pure=False)
                    threads = sum(client.nthreads().values())
            while tasks and (tasks[0].result or _is_full(tasks, threads)):
                yield _first_result(tasks)
        while tasks:
            yield _first_result(tasks)
        if resumed:
            logger.info("Went on from %s finished shard(s) of an earlier job.", f"{resumed:,}")
    finally:
        if client.status == "running":
            with suppress(OSError, CancelledError):
                client.cancel([task.future for task in tasks if task.future])
                client.unregister_worker_plugin(plugin.name)


def _is_full(tasks: deque[_Task], threads: int) -> bool:
    return len(tasks) > SHARDS_A_THREAD * max(threads, 1)


def _first_result(tasks: deque[_Task]) -> Encoded:
    """Saves every shard as it ends, also those that end before the first."""
    while not tasks[0].result:
        running = [task for task in tasks if task.future]
        with _failures_reported():
            distributed.wait([task.future for task in running], return_when="FIRST_COMPLETED")
        for task in running:
            if task.future and task.path and task.future.done():
                with _failures_reported():
                    result = task.future.result()
                _check_files_were_read(task.shard, result)
                save_shard(task.path, result)
                task.future, task.result = None, result
    return tasks.popleft().result or Encoded()


def _check_files_were_read(shard: Shard, encoded: Encoded) -> None:
    """A file that this machine can read and a worker cannot is not damaged, and must not be skipped."""
    for name, part in shard.items():
        for place, failure in encoded.failures.get(name, {}).items():
            picture: Any = part.of([place]).values
            if place not in encoded.digests[name] and picture_digests(picture)[0]:
                raise RdcmhError(f"On a worker: {failure} {_SAME_PATHS} {_GO_ON}")


@contextmanager
def _failures_reported() -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker as error:
        raise RdcmhError(
            f"One shard ended several workers in turn. Give them more memory. {_GO_ON}"
        ) from error
    except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
        raise RdcmhError(f"The connection to the Dask scheduler was lost. {_GO_ON}") from error


def _packed(shard: Shard) -> bytes:
    """As bytes, so that the scheduler passes it on without opening it or its archives."""

    def portable(picture: Reference) -> Reference:
        if isinstance(picture, TarMember):
            return replace(picture, archive=picture.archive.absolute())
        if isinstance(picture, PixelRow):
            return picture.image()
        return picture.absolute() if isinstance(picture, Path) else picture

    pictures = {
        name: Part(Images(list(map(portable, values.references))), owners)
        for name, (values, owners) in shard.items()
        if isinstance(values, Images)
    }
    return pickle.dumps({**shard, **pictures})


def _encode(plugin: str, packed: bytes) -> Encoded:
    """Runs on a worker."""
    shared: Any = distributed.get_worker().plugins[plugin]
    try:
        return encode_shard(shared.model(), pickle.loads(packed))
    except OSError as error:
        raise RdcmhError(f"On a worker: {error}. {_SAME_PATHS} {_GO_ON}") from error
