"""PNG and JPEG images."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from lightning_vrld.core.slices import Array
from lightning_vrld.io.arrays import BareArray
from lightning_vrld.io.images import luminance
from lightning_vrld.io.reader import Header, Reader, quietly

_PNG, _JPEG = b"\x89PNG", b"\xff\xd8\xff"
_PNG_END, _JPEG_END = b"\0\0\0\0IEND\xaeB`\x82", b"\xff\xd9"


class Picture(Reader[Array]):
    """A PNG or JPEG file: grey, 16-bit, colour or palette."""

    format, suffixes = "PNG/JPEG", (".png", ".jpg", ".jpeg")
    signatures = (_PNG, _JPEG)

    def _probe(self) -> Header:
        with open_picture(self.path) as picture:
            return Header(1, (picture.height, picture.width))

    def _read(self, index: int) -> Array:
        with open_picture(self.path) as stored:
            picture = _upright(stored)
            if picture.mode in ("L", "F") or picture.mode.startswith("I"):
                return self.finite(np.asarray(picture))
            return self.finite(luminance(np.asarray(picture.convert("RGBA"))))


class PngSinogram(BareArray):
    """A PNG file as one array. In a folder it is a scan's projection, or else a stray."""

    format, signatures, suffixes = "PNG", (_PNG,), (".png",)
    holds = ("sinograms",)

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return Picture(self.path).read(0), {}


@contextmanager
def open_picture(path: Path) -> Iterator[Image.Image]:
    """Open a PNG or JPEG file without decoding it."""
    content = path.read_bytes()
    is_cut = content.startswith(_JPEG) and _JPEG_END not in content[-64:]
    try:
        with Image.open(
            io.BytesIO(_plain_png(content) if content[:4] == _PNG else content)
        ) as image:
            yield image
    except (OSError, SyntaxError) as error:
        if is_cut:
            raise EOFError("its end mark is missing") from error
        if isinstance(error, UnidentifiedImageError):
            raise ValueError("its header is not that of a PNG or JPEG that Pillow reads") from error
        if content.endswith((_PNG_END, _JPEG_END)):  # Pillow calls these truncated too.
            raise ValueError("its pixels cannot be decoded") from error
        raise


def _plain_png(content: bytes) -> bytes:
    """Drop the ancillary chunks, any of which may be faulty, but for a sound orientation."""
    kept, start, has_pixels = [content[:8]], 8, False
    while (name := content[start + 4 : start + 8]) != b"IEND":
        end = start + 12 + int.from_bytes(content[start : start + 4], "big")
        if end > len(content):
            if has_pixels and name != b"IDAT":
                break
            if content.endswith(_PNG_END):
                raise ValueError("one of its chunks has a wrong length")
            raise EOFError("it ends within a chunk")
        chunk = content[start:end]
        is_sound = name == b"eXIf" and struct.pack(">I", zlib.crc32(chunk[4:-4])) == chunk[-4:]
        if is_sound or name in (b"IHDR", b"PLTE", b"IDAT"):
            kept.append(chunk)
        start, has_pixels = end, has_pixels or name == b"IDAT"
    return b"".join([*kept, _PNG_END])


def _upright(stored: Image.Image) -> Image.Image:
    """Apply the EXIF orientation, whatever state the other EXIF tags are in."""
    picture = stored.copy()
    picture.info = {}
    with suppress(Exception), quietly():
        picture.getexif()[ExifTags.Base.Orientation] = stored.getexif()[ExifTags.Base.Orientation]
    return ImageOps.exif_transpose(picture)
