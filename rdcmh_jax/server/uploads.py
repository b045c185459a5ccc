"""Receives requests' bodies, so that slow or numerous uploads cannot fill the memory."""

import asyncio
import time
from collections.abc import Callable
from tempfile import SpooledTemporaryFile
from typing import IO, TypeVar

from fastapi import HTTPException, Request
from fastapi.concurrency import run_in_threadpool

from rdcmh_jax.server import limits

T = TypeVar("T")


class Uploads:
    """Keeps each body in a temporary file until it is whole and one of a few workers is free."""

    def __init__(self) -> None:
        self.waiting_bytes = 0
        self._workers = asyncio.Semaphore(limits.WORKERS)

    async def handle(self, request: Request, limit: int, work: Callable[[bytes], T]) -> T:
        """Calls `work` with the request's body, on a thread. A body over `limit` bytes is refused."""
        _check_headers(request, limit)
        with SpooledTemporaryFile(limits.SMALL_BODY_BYTES) as file:
            size, chunks = 0, request.stream()
            deadline = time.monotonic() + limits.UPLOAD_SECONDS
            try:
                while True:
                    async with asyncio.timeout(min(limits.STALL_SECONDS, deadline - time.monotonic())):
                        chunk = await anext(chunks, None)
                    if chunk is None:
                        break
                    size += len(chunk)
                    self.waiting_bytes += len(chunk)
                    self._store(file, chunk, size, limit)
                async with self._workers:
                    file.seek(0)
                    return await run_in_threadpool(lambda: work(file.read()))
            except TimeoutError:
                message = "The upload stalled or took too long. Send it again."
                raise HTTPException(408, message, {"Connection": "close"}) from None
            finally:
                self.waiting_bytes -= size

    def _store(self, file: IO[bytes], chunk: bytes, size: int, limit: int) -> None:
        if size > limit:
            raise _too_large(limit)
        if size > limits.SMALL_BODY_BYTES and self.waiting_bytes > limits.MAX_WAITING_BYTES:
            raise HTTPException(
                503, "The server is busy with other uploads. Try again.", {"Retry-After": "5"}
            )
        try:
            file.write(chunk)
            file.flush()
        except OSError as error:
            raise HTTPException(503, f"The server cannot store the upload: {error.strerror}.") from error


def _check_headers(request: Request, limit: int) -> None:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "Send the file itself as the body, not a form.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise _too_large(limit)


def _too_large(limit: int) -> HTTPException:
    return HTTPException(413, f"The upload is over the limit of {limit >> 20} MB.")
