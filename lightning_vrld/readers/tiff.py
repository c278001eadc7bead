"""TIFF images and sinograms."""

from functools import lru_cache
from typing import Any

import numpy as np
import tifffile

from lightning_vrld.errors import require
from lightning_vrld.readers.arrays import BareArray
from lightning_vrld.readers.images import luminance
from lightning_vrld.readers.reader import Array, BoundedFile, Header, Reader


class Tiff(Reader[Array]):
    """A TIFF file with a slice on each page."""

    format, suffixes = "TIFF", (".tif", ".tiff")
    signatures = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

    def _probe(self) -> Header:
        with BoundedFile(self.path) as file, tifffile.TiffFile(file) as tiff:
            page = tiff.pages.first
            return Header(len(tiff.pages), (page.imagelength, page.imagewidth))

    def _read(self, index: int) -> Array:
        with BoundedFile(self.path) as file, tifffile.TiffFile(file) as tiff:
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


class TiffSinogram(BareArray):
    """A TIFF file as one array."""

    format, signatures, suffixes = Tiff.format, Tiff.signatures, Tiff.suffixes
    holds = ("sinograms",)

    def _load(self) -> tuple[Array, dict[str, Any]]:
        status = self.path.stat()
        return _read_whole(self, status.st_size, status.st_ctime_ns), {}


@lru_cache(maxsize=1)
def _read_whole(reader: TiffSinogram, *_version: int) -> Array:
    with BoundedFile(reader.path) as file, tifffile.TiffFile(file) as tiff:
        reader._require_small(tiff.series[0].size)
        return tiff.series[0].asarray()
