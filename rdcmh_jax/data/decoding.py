"""Encoded pictures of any mode and orientation, as upright RGB."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from PIL import Image, ImageOps

from rdcmh_jax.errors import RdcmhError

MAX_PIXELS = 80_000_000
MAX_IMAGE_BYTES = 256 * 2**20
# Pillow knows more formats, but some of them run outside programs.
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "PPM")
_ENDINGS = {"JPEG": b"\xff\xd9", "PNG": b"IEND\xaeB`\x82"}

Image.init()


def decode_image(data: bytes, *, max_pixels: int = MAX_PIXELS, at_least: int = 0) -> Image.Image:
    """The picture as upright RGB, with transparency laid on white.

    With `at_least`, a large JPEG may be decoded at a fraction of its size, no side under that many pixels.
    """
    with _damage_reported():
        image = _open(data, max_pixels)
        if at_least:
            image.draft(None, (at_least, at_least))
        return to_rgb(image)


def check_image(data: bytes) -> None:
    """Refuses what is no picture, too large or cut short. A JPEG or PNG that ends well is not decoded."""
    with _damage_reported():
        image = _open(data, MAX_PIXELS)
        ending = _ENDINGS.get(image.format or "")
        if ending is None or not data.endswith(ending):
            image.draft(None, (1, 1))
            image.load()


def to_rgb(image: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        image = _to_eight_bits(image)
    if not image.has_transparency_data:
        return image.convert("RGB")
    white = Image.new("RGBA", image.size, "white")
    return Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scales deep greyscale, which Pillow's own conversion would clip to white."""
    values = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
    low, high = min(float(values.min()), 0.0), float(values.max())
    ranges = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535)
    white = next((limit for limit in ranges if high <= limit), high)
    return Image.fromarray(np.rint((values - low) * (255 / (white - low))).astype(np.uint8))


def _open(data: bytes, max_pixels: int) -> Image.Image:
    """Reads the header alone. `Image.open` would put its own size warning before our message."""
    for name in FORMATS:
        factory, accepts = Image.OPEN.get(name, (None, None))
        if factory and accepts and accepts(data[:16]) is True:
            image = factory(io.BytesIO(data), "")
            if image.width * image.height > max_pixels:
                raise RdcmhError(
                    f"The picture has {image.width:,} x {image.height:,} pixels, and the limit is "
                    f"{max_pixels:,}. Scale it down."
                )
            return image
    raise RdcmhError(f"The file is not a picture in a known format ({', '.join(FORMATS)}).")


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except RdcmhError:
        raise
    except Exception as error:  # Pillow's decoders raise a dozen unrelated types.
        raise RdcmhError(f"The picture is damaged ({error}). Replace or remove it.") from error
