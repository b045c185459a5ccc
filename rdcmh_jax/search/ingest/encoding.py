"""From a shard's pictures, texts and features to codes or embeddings. Each picture is decoded once."""

from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Features, Texts, dense_rows
from rdcmh_jax.search.ingest.digests import picture_digests
from rdcmh_jax.search.ingest.items import Part
from rdcmh_jax.search.store.details import short_digest
from rdcmh_jax.search.store.embeddings import STORED_TYPE

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

THUMBNAIL_SIDE = 256
ZERO_VECTOR = "A vector is all zeros, so it has no direction."

Shard = Mapping[str, Part]


@dataclass
class Encoded:
    """A shard's results, by modality and place in the shard.

    `outputs` are the bytes of a code, or of a stored embedding if the model gives embeddings. `failures` say
    why an input has none. A picture has a digest if its file could be read, even if it is damaged.
    """

    outputs: dict[str, dict[int, bytes]] = field(default_factory=dict)
    digests: dict[str, dict[int, str]] = field(default_factory=dict)
    failures: dict[str, dict[int, str]] = field(default_factory=dict)
    thumbnails: dict[int, bytes] = field(default_factory=dict)
    cut_texts: int = 0


Encoder = Callable[[Iterable[Shard]], Generator[Encoded, None, None]]
"""Gives a result for each shard, in order. It may take a few shards ahead."""

# By modality: the pixels, the digests and the owners of the pictures that could be decoded.
Pixels = dict[str, tuple[np.ndarray, list[bytes], np.ndarray]]


def encode_here(get_model: Callable[[], "Model"], shards: Iterable[Shard]) -> Generator[Encoded, None, None]:
    """Encodes in this process, decoding each shard while the network runs on the one before.

    With nothing to encode, it loads no model.
    """

    def finish(shard: Shard, decoding: Future | None) -> Encoded:
        return _encode(get_model(), shard, *decoding.result()) if decoding else Encoded()

    with ThreadPoolExecutor(1) as decoder:
        previous = None
        for shard in shards:
            current = shard, decoder.submit(_decode, get_model(), shard) if shard else None
            if previous:
                yield finish(*previous)
            previous = current
        if previous:
            yield finish(*previous)


def pretend(size: int, shards: Iterable[Shard]) -> Generator[Encoded, None, None]:
    """Gives every input `size` zero bytes without reading it, for a dry run."""
    for shard in shards:
        yield Encoded(
            {name: dict.fromkeys(part.owners.tolist(), bytes(size)) for name, part in shard.items()}
        )


def encode_shard(model: "Model", shard: Shard) -> Encoded:
    return _encode(model, shard, *_decode(model, shard))


def _decode(model: "Model", shard: Shard) -> tuple[Pixels, Encoded]:
    pixels, encoded = {}, Encoded()
    for name, (images, owners) in shard.items():
        if not isinstance(images, Images):
            continue
        extractor, places = model.tower(name).extractor, owners.tolist()
        size: Any = extractor.size
        digests = picture_digests(images)
        decoded = images.decode(
            range(len(images)),
            size,
            extractor.resize,
            thumbnail_side=THUMBNAIL_SIDE,
            at_least=extractor.decode_side,
        )
        problems = {row: "A picture could not be read." for row, each in enumerate(digests) if not each}
        problems |= decoded.problems
        whole = [row for row in range(len(images)) if row not in problems]
        pixels[name] = decoded.pixels[whole], [digests[row] or b"" for row in whole], owners[whole]
        encoded.digests[name] = {places[row]: short_digest(each) for row, each in enumerate(digests) if each}
        encoded.failures[name] = {places[row]: problem for row, problem in sorted(problems.items())}
        for row in whole:
            encoded.thumbnails.setdefault(places[row], decoded.thumbnails[row] or b"")
    return pixels, encoded


def _encode(model: "Model", shard: Shard, pixels: Pixels, encoded: Encoded) -> Encoded:
    for name, (values, owners) in shard.items():
        tower = model.tower(name)
        if isinstance(values, Texts):
            # Texts with no known word would all get one code, which says nothing about them.
            known = np.flatnonzero(model.knows(name, list(values.values)))
            values, owners = values.take(known), owners[known]
            encoded.cut_texts += tower.extractor.count_cut(values)
        elif name in pixels:
            pictures, digests, owners = pixels[name]
        elif model.embeds and isinstance(values, Features):
            usable = dense_rows(values.values, slice(None)).any(axis=1)
            if not usable.all():
                encoded.failures[name] = dict.fromkeys(owners[~usable].tolist(), ZERO_VECTOR)
                values, owners = values.take(np.flatnonzero(usable)), owners[usable]
        encoded.outputs[name] = {}
        if not len(owners):
            continue
        if name in pixels:
            features = tower.extractor.features_of_pixels(pictures, digests)
            outputs = tower.outputs_of(dense_rows(features, slice(None)))
        else:
            outputs = model.outputs(name, values)
        # An item with several texts gets their mean output.
        places, starts, counts = np.unique(owners, return_index=True, return_counts=True)
        if len(places) < len(owners):
            outputs = np.add.reduceat(outputs, starts) / counts[:, None].astype(outputs.dtype)
            if model.embeds:
                outputs /= np.linalg.norm(outputs, axis=1, keepdims=True)
        results = outputs.astype(STORED_TYPE) if model.embeds else model.coder.encode(outputs)
        encoded.outputs[name] = dict(zip(places.tolist(), map(np.ndarray.tobytes, results), strict=True))
    return encoded
