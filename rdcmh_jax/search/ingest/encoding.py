"""From a shard's pictures, texts and features to codes and thumbnails. Each picture is decoded once."""

from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Texts, dense_rows
from rdcmh_jax.search.ingest.digests import picture_digests, short
from rdcmh_jax.search.ingest.items import Part

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model

THUMBNAIL_SIDE = 256

Shard = Mapping[str, Part]


@dataclass
class Encoded:
    """By modality and place in the shard. `failures` says why a picture got no code.

    A picture has a digest if its file could be read, even if it is damaged.
    """

    codes: dict[str, dict[int, bytes]] = field(default_factory=dict)
    digests: dict[str, dict[int, str]] = field(default_factory=dict)
    failures: dict[str, dict[int, str]] = field(default_factory=dict)
    thumbnails: dict[int, bytes] = field(default_factory=dict)
    cut_texts: int = 0


Encoder = Callable[[Iterable[Shard]], Generator[Encoded, None, None]]
"""Gives a result for each shard, in order. It may take a few shards ahead."""

# By modality: the pixels, the digests and the owners of the pictures that could be decoded.
Pixels = dict[str, tuple[np.ndarray, list[bytes], np.ndarray]]


def encode_here(get_model: Callable[[], "Model"], shards: Iterable[Shard]) -> Generator[Encoded, None, None]:
    """Decodes a shard while the network runs on the one before. With nothing to do, it loads no model."""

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
        decoded = images.decode(range(len(images)), size, extractor.resize, thumbnail_side=THUMBNAIL_SIDE)
        problems = {row: "A picture could not be read." for row, each in enumerate(digests) if not each}
        problems |= decoded.problems
        whole = [row for row in range(len(images)) if row not in problems]
        pixels[name] = decoded.pixels[whole], [digests[row] or b"" for row in whole], owners[whole]
        encoded.digests[name] = {places[row]: short(each) for row, each in enumerate(digests) if each}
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
        encoded.codes[name] = {}
        if not len(owners):
            continue
        if name in pixels:
            features = tower.extractor.features_of_pixels(pictures, digests)
            outputs = tower.outputs_of(dense_rows(features, slice(None)))
        else:
            outputs = model.outputs(name, values)
        # An item with several texts gets the code of their mean output.
        places, starts, counts = np.unique(owners, return_index=True, return_counts=True)
        if len(places) < len(owners):
            outputs = np.add.reduceat(outputs, starts) / counts[:, None].astype(outputs.dtype)
        encoded.codes[name] = dict(zip(places.tolist(), map(bytes, model.coder.encode(outputs)), strict=True))
    return encoded
