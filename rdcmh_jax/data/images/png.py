"""Rewrites a PNG's list of chunks, without decoding its pixels."""

import io
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from PIL import PngImagePlugin

START = b"\x89PNG\r\n\x1a\n"
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
_HEADER = (b"IHDR", b"PLTE", b"eXIf", b"tEXt", b"zTXt", b"iTXt")


def without_metadata(data: bytes) -> bytes:
    """Returns the file with only the chunks that its pixels and their orientation need."""
    stream = io.BytesIO(data)
    kept = [
        _chunk(kind, stream.read(size))
        if kind == b"eXIf"
        else data[stream.tell() - 8 : stream.tell() + size + 4]
        for kind, size in _chunks(stream)
        if kind in (*_PIXELS, b"eXIf")
    ]
    return b"".join([START, *kept, _chunk(b"IEND", b"")])


def without_pixels(stream: BinaryIO) -> bytes:
    """Returns a header that holds all of the metadata, even that which the file keeps after its pixels."""
    chunks = [(kind, stream.read(size)) for kind, size in _chunks(stream) if kind in _HEADER]
    kept = [_chunk(kind, content) for kind, content in chunks if kind != b"zTXt" or _unpacks_small(content)]
    return b"".join([START, *kept, _chunk(b"IDAT", b"")])


def _unpacks_small(content: bytes) -> bool:
    """Returns whether a compressed text is within Pillow's limit, over which it refuses the whole file."""
    try:
        text = zlib.decompressobj().decompress(content.partition(b"\0")[2][1:], PngImagePlugin.MAX_TEXT_CHUNK)
    except zlib.error:
        return False
    return len(text) < PngImagePlugin.MAX_TEXT_CHUNK


def _chunks(stream: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """Yields each chunk's type and size, with the stream at the start of its content."""
    end, position = stream.seek(0, io.SEEK_END), len(START)
    while position + 8 <= end:
        stream.seek(position)
        size, kind = int.from_bytes(stream.read(4)), stream.read(4)
        if kind == b"IEND" or not kind.isalpha():
            return
        yield kind, min(size, end - position - 8)
        position += size + 12


def _chunk(kind: bytes, content: bytes) -> bytes:
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)
