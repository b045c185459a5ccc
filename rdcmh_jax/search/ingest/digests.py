"""Digests of what an item is encoded from, by which a change is told."""

import hashlib
from contextlib import suppress

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.modalities import Texts, dense_rows
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest.items import Part

_FEATURE_ROWS = 256


def picture_digests(images: Images) -> list[bytes | None]:
    """None for a file that cannot be read."""
    with suppress(RdcmhError):
        return list(images.digests(range(len(images))))
    found: list[bytes | None] = [None] * len(images)
    for row in range(len(images)):
        with suppress(RdcmhError):
            (found[row],) = images.digests([row])
    return found


def short(digest: bytes) -> str:
    """A digest as the index keeps it."""
    return digest[:12].hex()


def input_digests(part: Part) -> dict[int, str]:
    """Of each item's texts or features. A picture is read only if it has to be."""
    values, owners = part.values, part.owners.tolist()
    if isinstance(values, Images):
        return {}
    if isinstance(values, Texts):
        texts: dict[int, list[str]] = {}
        for place, text in zip(owners, values.values, strict=True):
            texts.setdefault(place, []).append(text)
        return {place: text_digest(each) for place, each in texts.items()}
    hashes = {place: hashlib.sha256() for place in owners}
    for start in range(0, len(owners), _FEATURE_ROWS):
        chunk = slice(start, start + _FEATURE_ROWS)
        for place, row in zip(owners[chunk], dense_rows(values.values, chunk), strict=True):
            hashes[place].update(row.tobytes())
    return {place: short(each.digest()) for place, each in hashes.items()}


def text_digest(texts: list[str]) -> str:
    return short(hashlib.sha256("\0".join(texts).encode(errors="replace")).digest())
