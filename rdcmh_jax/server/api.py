"""The JSON API and its page."""

import asyncio
import json
import time
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException as RoutingError
from starlette.requests import ClientDisconnect

from rdcmh_jax.data.images.decoding import MAX_PHOTO_PIXELS, decode_image
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.index import CurrentBuild
from rdcmh_jax.search.query.answers import Answer, Options
from rdcmh_jax.search.query.filters import Filter, make_filter
from rdcmh_jax.search.query.searcher import NoSuchItem, Searcher
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.folder import Manifest
from rdcmh_jax.search.store.ids import MAX_ID_LENGTH
from rdcmh_jax.server.batching import Batcher
from rdcmh_jax.server.guard import Guard

MAX_K = 1000
MAX_QUERY_CHARACTERS = 1000
MAX_UPLOAD_BYTES = 64 * 2**20
MAX_UPLOAD_PIXELS = 51_000_000  # held in memory: a phone's larger photo is decoded at a reduced scale
MAX_VECTOR_BYTES = 2 * 2**20
MAX_BATCH_BYTES = 32 * 2**20
MAX_BATCH_QUERIES = 1000
MAX_BATCH_HITS = 100_000
MAX_FILTERS = 32
DECODERS = 2  # A picture at the limit takes hundreds of megabytes while it is decoded.
STATIC = Path(__file__).parent / "static"

ItemId = Annotated[str, Query(min_length=1, max_length=MAX_ID_LENGTH)]


class Asked(NamedTuple):
    source: str | None
    options: Options


async def _filter(
    label: Annotated[list[str] | None, Query(max_length=MAX_FILTERS)] = None,
    where: Annotated[list[str] | None, Query(max_length=MAX_FILTERS)] = None,
) -> Filter | None:
    return make_filter(label, where)


Wanted = Annotated[Filter | None, Depends(_filter)]


async def _asked(
    wanted: Wanted,
    k: Annotated[int, Query(ge=1, le=MAX_K)] = 10,
    source: Annotated[str | None, Query(max_length=256)] = None,
    target: Annotated[str | None, Query(max_length=256)] = None,
    rerank: bool = True,
) -> Asked:
    return Asked(source, Options(k, target, rerank, wanted))


SearchOptions = Annotated[Asked, Depends(_asked)]


def create_app(current: CurrentBuild, *, hosts: frozenset[str] | None) -> FastAPI:
    """`hosts` are the names that a request's Host header may give; None allows any."""
    # FastAPI's own documentation pages load their scripts from a CDN.
    app = FastAPI(title="rdcmh search", version="1", docs_url=None, redoc_url=None)
    app.add_middleware(Guard, hosts=hosts)
    for error in (RdcmhError, RoutingError, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(error, _error_response)
    app.mount("/static", StaticFiles(directory=STATIC))
    decoders = asyncio.Semaphore(DECODERS)

    def replies(asking: tuple[str, Asked], queries: list[Any]) -> list[dict[str, Any]]:
        """Each one's `milliseconds` are those of all the queries together."""
        kind, asked = asking
        start = time.perf_counter()
        answers = current.read(lambda searcher: _search(searcher, kind, queries, asked))
        timing = {"milliseconds": round(1000 * (time.perf_counter() - start), 2)}
        return [each._asdict() | {"hits": [vars(hit) for hit in each.hits]} | timing for each in answers]

    def respond(kind: str, query: Any, asked: Asked) -> Response:
        return JSONResponse(replies((kind, asked), [query])[0])

    def respond_to_many(kind: str, queries: list[Any], asked: Asked) -> Response:
        results = replies((kind, asked), queries)
        milliseconds = max([each.pop("milliseconds") for each in results], default=0.0)
        return JSONResponse({"results": results, "milliseconds": milliseconds})

    batcher = Batcher(replies)

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return FileResponse(STATIC / "index.html")

    @app.get("/api/info")
    def info() -> Response:
        """The index's size, its modalities, and this server's limits."""
        manifest, items, counts = current.read(_sizes)
        modalities = [
            {"name": name, "kind": kind, "items": counts.get(name, 0)}
            for name, kind in manifest.modalities.items()
        ]
        limits = {
            "k": MAX_K,
            "query_characters": MAX_QUERY_CHARACTERS,
            "upload_bytes": MAX_UPLOAD_BYTES,
            "upload_pixels": MAX_UPLOAD_PIXELS,
            "photo_pixels": MAX_PHOTO_PIXELS,
            "batch_queries": MAX_BATCH_QUERIES,
        }
        model = {"method": manifest.method, "bits": manifest.bits, "quantized": manifest.quantized}
        return JSONResponse({"items": items, **model, "modalities": modalities, "limits": limits})

    @app.get("/api/search")
    async def search(
        asked: SearchOptions,
        text: Annotated[str | None, Query(max_length=MAX_QUERY_CHARACTERS)] = None,
        id: Annotated[str | None, Query(max_length=MAX_ID_LENGTH)] = None,
    ) -> Response:
        """The items nearest to some words, or to an indexed item."""
        if (text is None) == (id is None):
            raise RdcmhError("Give either text or id.")
        kind, query = ("id", id) if text is None else ("text", text)
        if asked.options.filter:  # Its first use reads every item, which must not hold up the others.
            return await run_in_threadpool(respond, kind, query, asked)
        return JSONResponse(await batcher.ask((kind, asked), query))

    @app.post("/api/search/image")
    async def search_image(request: Request, asked: SearchOptions) -> Response:
        """The items nearest to the picture whose file is the request's body."""
        picture = await _body(request, MAX_UPLOAD_BYTES)
        async with decoders:
            return await run_in_threadpool(respond, "image", picture, asked)

    @app.post("/api/search/vector")
    async def search_vector(request: Request, asked: SearchOptions) -> Response:
        """The items nearest to the features that the body holds as a JSON list of numbers."""
        body = await _body(request, MAX_VECTOR_BYTES)
        return await run_in_threadpool(lambda: respond("features", _vector(body), asked))

    @app.post("/api/search/batch")
    async def search_batch(request: Request, asked: SearchOptions) -> Response:
        """A result for each query. The body is a JSON object with one list: `texts`, `ids` or `vectors`."""
        body = await _body(request, MAX_BATCH_BYTES)
        return await run_in_threadpool(lambda: respond_to_many(*_batch(body, asked.options.k), asked))

    @app.get("/api/items")
    def items(
        wanted: Wanted,
        offset: Annotated[int, Query(ge=0, lt=2**32)] = 0,
        limit: Annotated[int, Query(ge=1, le=MAX_K)] = 24,
    ) -> Response:
        """A page of the items that pass the filter, in the index's order."""
        found, total, note = current.read(lambda searcher: searcher.browse(offset, limit, wanted))
        blank = {"id": "", "text": "", "labels": [], "fields": {}, "has_thumbnail": False}
        return JSONResponse({"items": [blank | item for item in found], "total": total, "note": note})

    @app.get("/api/thumbnail")
    def thumbnail(id: ItemId) -> Response:
        """An indexed item's picture, as a small JPEG."""
        jpeg = current.read(lambda searcher: _thumbnail(searcher, id))
        if jpeg is None:
            raise NoSuchItem(f"The index has no picture with the id {id!r}.")
        return Response(jpeg, media_type="image/jpeg")

    return app


def _sizes(searcher: Searcher) -> tuple[Manifest, int, dict[str, int]]:
    with searcher.database.reading() as connection:
        return searcher.manifest, rows.count_items(connection), rows.count_codes(connection)


def _thumbnail(searcher: Searcher, name: str) -> bytes | None:
    with searcher.database.reading() as connection:
        return rows.read_thumbnail(connection, name)


def _search(searcher: Searcher, kind: str, queries: list[Any], asked: Asked) -> list[Answer]:
    if not queries:
        return []
    if kind == "id":
        return searcher.by_ids(queries, asked.source, asked.options)
    source = searcher.source_for(kind, asked.source, len(queries[0]))
    if kind == "image":
        # As large as the model itself decodes a file, so that an upload gets the file's own code.
        side = searcher.model.tower(source).extractor.decode_side
        queries = [decode_image(each, max_pixels=MAX_UPLOAD_PIXELS, at_least=side) for each in queries]
    return searcher.by_values(source, queries, asked.options)


async def _body(request: Request, limit: int) -> bytes:
    """Refused by its declared length before any is read, or else as soon as it passes the limit."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "Send the file itself as the body, not a form.")
    too_large = HTTPException(413, f"The upload is over the limit of {limit >> 20} MB.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


def _vector(body: bytes) -> list[float]:
    if not _is_vector(values := _parsed(body)):
        raise RdcmhError("The body must be a JSON list of numbers, such as [0.1, 0.2].")
    return values


def _batch(body: bytes, k: int) -> tuple[str, list[Any]]:
    """The kind of the queries, and the queries."""
    match _parsed(body):
        case {"texts": list(queries), **rest} if not rest and all(isinstance(each, str) for each in queries):
            kind = "text"
            if any(len(each) > MAX_QUERY_CHARACTERS for each in queries):
                raise RdcmhError(f"A text is over the limit of {MAX_QUERY_CHARACTERS:,} characters.")
        case {"ids": list(queries), **rest} if not rest:
            kind = "id"
        case {"vectors": list(queries), **rest} if not rest and all(map(_is_vector, queries)):
            kind = "features"
        case _:
            raise RdcmhError(
                'The body must be {"texts": ["red hat", ...]}, {"ids": ["a1", ...]} or '
                '{"vectors": [[0.1, 0.2], ...]}. Options go in the address.'
            )
    if len(queries) > MAX_BATCH_QUERIES or len(queries) * k > MAX_BATCH_HITS:
        raise RdcmhError(
            f"A batch has at most {MAX_BATCH_QUERIES:,} queries and {MAX_BATCH_HITS:,} hits. Divide it."
        )
    return kind, queries


def _parsed(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def _is_vector(values: Any) -> bool:
    """A whole number must fit in 64 bits, as NumPy would keep a larger one as an object."""
    return isinstance(values, list) and all(
        type(value) is float or (type(value) is int and abs(value) < 2**63) for value in values
    )


async def _error_response(_: Request, error: Exception) -> Response:
    if isinstance(error, RoutingError):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    message = str(error)
    if isinstance(error, RequestValidationError):
        message = " ".join(f"{each['loc'][-1]}: {each['msg']}." for each in error.errors())
    return JSONResponse({"error": message}, 404 if isinstance(error, NoSuchItem) else 400)
