"""The routes that describe the index and list its items."""

import asyncio
from functools import lru_cache
from typing import Annotated

from fastapi import FastAPI, Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from rdcmh_jax.data.images.decoding import MAX_PHOTO_PIXELS
from rdcmh_jax.search.index import DEPTH, Index
from rdcmh_jax.server import limits, schemas
from rdcmh_jax.server.parameters import Filtered, Ignored, ItemId, Limit, Offset, joined

Sort = Annotated[
    str | None, Query(max_length=256, description="A field to sort by. A minus before it reverses the order.")
]


def add_item_routes(app: FastAPI, index: Index) -> None:
    comparing = asyncio.Lock()

    @lru_cache(maxsize=1)
    def duplicates_at(revision: str) -> list[list[str]]:
        return index.duplicates()

    @app.get("/api/info", response_model=schemas.Info)
    def info(ignored: Ignored) -> Response:
        """Describes the index, and this server's limits."""
        stated = {
            "k": limits.MAX_K,
            "depth": DEPTH,
            "query_characters": limits.MAX_QUERY_CHARACTERS,
            "upload_bytes": limits.MAX_UPLOAD_BYTES,
            "upload_pixels": limits.MAX_UPLOAD_PIXELS,
            "photo_pixels": MAX_PHOTO_PIXELS,
            "batch_queries": limits.MAX_BATCH_QUERIES,
        }
        return JSONResponse(index.describe()._asdict() | {"limits": stated, "note": ignored})

    @app.get("/api/items", response_model=schemas.Page)
    def items(
        filters: Filtered, ignored: Ignored, offset: Offset = 0, limit: Limit = 24, sort: Sort = None
    ) -> Response:
        """Lists a page of the items that pass the filters, in the order of adding unless it is sorted."""
        page = index.browse(offset=offset, limit=limit, labels=filters.labels, where=filters.where, sort=sort)
        found = [vars(item) for item in page.items]
        return JSONResponse({"items": found, "total": page.total, "note": joined(page.note, ignored)})

    @app.get("/api/item", response_model=schemas.WholeItem)
    def item(id: ItemId, ignored: Ignored) -> Response:
        """Gives one item by its id."""
        return JSONResponse(vars(index.item(id)) | {"modalities": index.modalities_of(id), "note": ignored})

    @app.get("/api/counts", response_model=schemas.NotedCounts)
    def counts(
        filters: Filtered, ignored: Ignored, offset: Offset = 0, limit: Limit = limits.MAX_K
    ) -> Response:
        """Counts the labels and months of the items that pass the filters. The page is one of labels."""
        found = index.counts(labels=filters.labels, where=filters.where)
        note = index.browse(limit=0, labels=filters.labels, where=filters.where).note
        return JSONResponse(schemas.counts_json(found, limit, offset) | {"note": joined(note, ignored)})

    @app.get("/api/duplicates", response_model=schemas.Duplicates)
    async def duplicates(ignored: Ignored, offset: Offset = 0, limit: Limit = 24) -> Response:
        """Lists a page of the groups of one photo saved again or resized. They are found once a revision."""

        def respond() -> Response:
            groups = duplicates_at(index.describe().revision)
            page = [[vars(index.item(id)) for id in group] for group in groups[offset : offset + limit]]
            return JSONResponse({"groups": page, "total": len(groups), "note": ignored})

        async with comparing:
            return await run_in_threadpool(respond)
