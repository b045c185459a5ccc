"""Embeds a shard's pictures, texts and features. Each picture is decoded once, also for its thumbnail."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Texts
from rdcmh_jax.search.ingest.digests import picture_digests
from rdcmh_jax.search.ingest.records import PICTURES_A_SHARD, Shard, Unusable
from rdcmh_jax.search.store.details import THUMBNAIL_SIDE, short_digest

if TYPE_CHECKING:
    from rdcmh_jax.model.embedders.embedder import Embedder
    from rdcmh_jax.model.model import Model

EmbedShards = Callable[[Iterable[Shard]], Generator[Shard, None, None]]
"""Yields each shard, in order, with its records' embeddings filled in. It may take a few shards ahead."""

_ZEROS = Unusable("zeros", "A vector is all zeros, so it has no direction.")


class _DecodedPictures(NamedTuple):
    """The pixels and the files' SHA-256 of the pictures that need the network, and their records' places."""

    pixels: np.ndarray
    digests: list[bytes]
    owners: np.ndarray


def embed_here(get_model: Callable[[], "Model"], shards: Iterable[Shard]) -> Generator[Shard, None, None]:
    """Embeds in this process, and decodes each shard while the network runs on the one before.

    With nothing to embed, it loads no model.
    """

    def start(shard: Shard) -> tuple[Shard, Callable[[], dict[str, _DecodedPictures]]]:
        if not any(isinstance(each.values, Images) for each in shard.inputs.values()):
            return shard, dict
        return shard, decoder.submit(_decode, get_model().embedders, shard).result

    with ThreadPoolExecutor(1) as decoder:
        started = map(start, _filling_the_devices(get_model, shards))
        for (shard, decoded), _ in itertools.pairwise(itertools.chain(started, map(start, [Shard([], {})]))):
            yield _embed(get_model(), shard, decoded()) if shard.inputs else shard


def embed_shard(model: "Model", shard: Shard) -> Shard:
    """Decodes and embeds one shard, as a cluster's worker does."""
    return _embed(model, shard, _decode(model.embedders, shard))


def pretend(code_bytes: int, shards: Iterable[Shard]) -> Generator[Shard, None, None]:
    """Gives every input a code of zeros without reading it, for a dry run."""
    zeros = np.zeros(code_bytes, np.uint8)
    for shard in shards:
        for name in shard.inputs:
            for record in shard.owners(name):
                record.codes[name] = zeros
        yield shard


def _filling_the_devices(get_model: Callable[[], "Model"], shards: Iterable[Shard]) -> Iterator[Shard]:
    """Joins full shards of pictures until every device gets a batch of them."""
    gathered = None
    for shard in shards:
        whole = gathered.joined(shard) if gathered else shard
        kinds = {name: each.values.kind for name, each in shard.inputs.items()}
        # Asking for the batch imports JAX, which a few pictures do without.
        is_short = "features" not in kinds.values() and any(
            len(shard.inputs[name].owners) >= PICTURES_A_SHARD
            and len(whole.inputs[name].owners) < get_model().embedder(name).batch
            for name, kind in kinds.items()
            if kind == "image"
        )
        gathered = whole if is_short else None
        if not is_short:
            yield whole
    if gathered:
        yield gathered


def _decode(embedders: Mapping[str, "Embedder"], shard: Shard) -> dict[str, _DecodedPictures]:
    pictures = {}
    for name, (images, owners) in shard.inputs.items():
        if not isinstance(images, Images):
            continue
        records, digests = shard.owners(name), picture_digests(images)
        side = THUMBNAIL_SIDE if any(record.needs_thumbnail for record in records) else 0
        decoded, waiting = embedders[name].decode(images, side), []
        for row, (record, digest) in enumerate(zip(records, digests, strict=True)):
            if digest and record.needs_thumbnail:
                record.digests[name] = short_digest(digest)
            if row in decoded.problems or not digest:
                message = decoded.problems.get(row, "A picture could not be read.")
                record.unusable[name] = Unusable("damaged" if digest else "unreadable", message)
                continue
            if record.needs_thumbnail:
                record.thumbnail = record.thumbnail or decoded.thumbnails[row]
            if not record.has_result(name):
                waiting.append(row)
        whole = [digests[row] or b"" for row in waiting]
        pictures[name] = _DecodedPictures(decoded.pixels[waiting], whole, owners[waiting])
    return pictures


def _embed(model: "Model", shard: Shard, pictures: Mapping[str, _DecodedPictures]) -> Shard:
    for name, inputs in shard.inputs.items():
        if name in pictures:
            pixels, digests, owners = pictures[name]
            vectors = model.embed_pixels(name, pixels, digests) if len(owners) else None
        else:
            # Texts with no known word would all get one code, which says nothing about them.
            is_waiting = [not shard.records[place].has_result(name) for place in inputs.owners.tolist()]
            rows = np.flatnonzero(model.usable(name, inputs.values) & is_waiting)
            is_whole, owners = len(rows) == len(inputs.owners), inputs.owners[rows]
            values = inputs.values if is_whole else inputs.values.take(rows)
            vectors = model.embed(name, values) if len(owners) else None
            if isinstance(values, Texts):
                shard.cut_texts += model.embedder(name).count_cut(values)
            else:
                for place in np.setdiff1d(inputs.owners, owners).tolist():
                    shard.records[place].unusable[name] = _ZEROS
        if vectors is not None:
            places, vectors = model.pool(vectors, owners)
            for place, vector in zip(places.tolist(), vectors, strict=True):
                shard.records[place].embeddings[name] = vector
    return shard
