"""PNG, JPEG and TIFF images."""

import numpy as np
import tifffile
from PIL import Image, ImageOps

from lightning_vrld.data.volume import Array, Header, Volume
from lightning_vrld.errors import require


def luminance(colour: Array) -> Array:
    """Turn (H, W, 3 or 4) to grey (H, W) with the ITU-R 601 weights. Grey stays exactly itself."""
    red, green, blue = np.moveaxis(colour[..., :3].astype(np.float64), -1, 0)
    grey: Array = green + 0.299 * (red - green) + 0.114 * (blue - green)
    return grey


class Picture(Volume[Array]):
    """A PNG or JPEG file: grey, 16-bit, colour or palette."""

    def _probe(self) -> Header:
        with Image.open(self.path) as picture:
            return Header(1, (picture.height, picture.width))

    def _read(self, index: int) -> Array:
        with Image.open(self.path) as stored:
            picture = ImageOps.exif_transpose(stored)
            if picture.mode in ("L", "F") or picture.mode.startswith("I"):
                return self.finite(np.asarray(picture))
            return self.finite(luminance(np.asarray(picture.convert("RGBA"))))


class Tiff(Volume[Array]):
    """A TIFF file with a slice on each page."""

    def _probe(self) -> Header:
        with tifffile.TiffFile(self.path) as tiff:
            page = tiff.pages.first
            return Header(len(tiff.pages), (page.imagelength, page.imagewidth))

    def _read(self, index: int) -> Array:
        with tifffile.TiffFile(self.path) as tiff:
            page = tiff.pages[index].aspage()
            require(
                (page.imagelength, page.imagewidth) == self.header.shape,
                f"{self.path} has pages of different sizes. Save each size in its own file.",
            )
            values = page.asarray()
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
                values = luminance(page.colormap.T[values] // 256)
            elif "S" in page.axes:
                values = np.moveaxis(values, page.axes.index("S"), -1)
                values = luminance(values) if values.shape[-1] >= 3 else values[..., 0]
            elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind == "u":
                values = 2**page.bitspersample - 1 - values
        return self.finite(values)
