"""The routes that give an indexed item's picture: its thumbnail, or a larger copy of the original."""

import asyncio
import hashlib
import io
import os
from contextlib import suppress
from typing import Annotated

from fastapi import FastAPI, Query, Response
from fastapi.concurrency import run_in_threadpool

from rdcmh_jax.data.images.decoding import decode_image
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.index import Index, Item, NoSuchItem
from rdcmh_jax.server import limits, schemas
from rdcmh_jax.server.parameters import ItemId

LARGE_SIDE = 1600
Version = Annotated[
    str | None,
    Query(
        description="The item's `digest`, or the index's `revision`. With it, a browser keeps the picture."
    ),
]


def add_picture_routes(app: FastAPI, index: Index) -> None:
    decoders = asyncio.Semaphore(limits.WORKERS)

    @app.get("/api/thumbnail", response_class=Response, responses=schemas.JPEG_RESPONSE)
    def thumbnail(id: ItemId, v: Version = None) -> Response:
        """Gives the small JPEG that the index holds of an item's picture."""
        jpeg = index.thumbnail(id)
        if jpeg is None:
            raise NoSuchItem(f"The index has no picture with the id {id!r:.80}.")
        return _jpeg_response(jpeg, keep=bool(v))

    @app.get("/api/picture", response_class=Response, responses=schemas.JPEG_RESPONSE)
    async def picture(id: ItemId, v: Version = None) -> Response:
        """Gives a larger JPEG made from the original, or the thumbnail if that is gone or has changed."""
        async with decoders:
            jpeg = await run_in_threadpool(lambda: _larger_copy(index.item(id)))
        return _jpeg_response(jpeg, keep=bool(v)) if jpeg else await run_in_threadpool(thumbnail, id)


def _larger_copy(item: Item) -> bytes | None:
    """Encodes the original again, which leaves out its metadata, such as where it was taken."""
    with suppress(OSError, RdcmhError):
        if original := _original(item):
            image = decode_image(original, max_pixels=limits.MAX_UPLOAD_PIXELS, at_least=LARGE_SIDE * 3 // 4)
            image.thumbnail((LARGE_SIDE, LARGE_SIDE))
            file = io.BytesIO()
            image.save(file, "JPEG", quality=88, subsampling=0)
            return file.getvalue()
    return None


def _original(item: Item) -> bytes | None:
    """Reads the item's file if it is the one that was indexed. Whatever took its place is not served."""
    if not (item.path and item.digest and os.path.isfile(item.path)):
        return None
    data = Images.of([item.path]).read_bytes(0)
    return data if hashlib.sha256(data).hexdigest().startswith(item.digest) else None


def _jpeg_response(jpeg: bytes, *, keep: bool) -> Response:
    kept = {"Cache-Control": "private, max-age=86400", "Vary": "Authorization"}
    return Response(jpeg, media_type="image/jpeg", headers=kept if keep else None)
