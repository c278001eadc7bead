"""TIFF images and sinograms."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.arrays import BareArray, require_small
from lightning_vrld.io.images import luminance
from lightning_vrld.io.reader import BoundedFile, Header, Reader, stamp

MOST_TAGS = 4096
"""A link to what claims more tags than this leads to no page."""


class Tiff(Reader[Array]):
    """A TIFF file with a slice on each page."""

    format, suffixes = "TIFF", (".tif", ".tiff")
    signatures = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

    def _probe(self) -> Header:
        require_whole(self.path)
        with open_tiff(self.path) as tiff:
            page, count = tiff.pages.first, len(tiff.pages)
            count = _planes(tiff) if count == 1 else count
            return Header(count, (page.imagelength, page.imagewidth))

    def _read(self, index: int) -> Array:
        with open_tiff(self.path) as tiff:
            has_tags = not index or tiff.pages.is_multipage
            page = tiff.pages[index if has_tags else 0].aspage()
            require(
                (page.imagelength, page.imagewidth) == self.header.shape,
                f"{self.path} has pages of different sizes. Save each size in its own file.",
            )
            if has_tags:
                values = page.asarray()
            else:
                tiff.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
                kind = _series(tiff).dtype.char
                values = tiff.filehandle.read_array(tiff.byteorder + kind, page.size)
                values = values.reshape(page.shape)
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
        return _read_whole(self, stamp(self.path)), {}


@lru_cache(maxsize=1)
def _read_whole(reader: TiffSinogram, _stamp: object) -> Array:
    require_whole(reader.path)
    with open_tiff(reader.path) as tiff:
        series = _series(tiff)
        require_small(series.size, reader.path)
        return series.asarray()


@contextmanager
def open_tiff(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF file, whose stored lengths are not to be trusted."""
    with BoundedFile(path) as file, tifffile.TiffFile(file) as tiff:
        yield tiff


def _series(tiff: tifffile.TiffFile) -> tifffile.TiffPageSeries:
    """Return the first array, as its description shapes it, or else as its pages do."""
    try:
        return tiff.series[0]
    except ValueError:
        vars(tiff)["is_shaped"] = False
        return tiff.series[0]


def require_whole(path: Path) -> None:
    """Raise if a TIFF file is cut short. tifffile would give the pages that are left."""
    size = path.stat().st_size
    with BoundedFile(path) as file:
        following = _last_link(file, size)
    with open_tiff(path) as tiff:
        last = tiff.pages[len(tiff.pages) - 1].aspage()
        ends = [*map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))]
        if last.compression == 1 and len(ends) == 1:  # Its count of bytes is often wrong.
            planes = 1 if tiff.pages.is_multipage else _planes(tiff)
            ends = [last.dataoffsets[0] + planes * last.size * last.bitspersample // 8]
        if max(ends, default=0) > size:
            raise EOFError("it ends within its pixels")
        ends += [tag.valueoffset + tag.valuebytecount for tag in last.tags]
        # A link to far beyond a file that ends with its last page is only a writer's slip.
        is_slip = following > size + 2 * last.nbytes + 4096 and size - max(ends) < 16
        if following and not is_slip:
            raise EOFError(f"the pages after page {len(tiff.pages)} are missing")


def _planes(tiff: tifffile.TiffFile) -> int:
    """Count the planes of a file with one page. Large stacks have tags only for their first."""
    if tiff.pages.first.compression != 1:
        return 1
    if tiff.imagej_metadata:
        return int(tiff.imagej_metadata.get("images", 1))
    is_shaped = tiff.is_shaped and _series(tiff).kind == "shaped"
    said = tiff.shaped_metadata[0] if is_shaped and tiff.shaped_metadata else {}
    return math.prod(said["shape"]) // tiff.pages.first.size if said.get("truncated") else 1


def _last_link(file: BoundedFile, size: int) -> int:
    """Follow the links from page to page. Return the one that leaves the file, or else 0."""
    head = file.read(4)
    if head not in Tiff.signatures:
        return 0
    order = "<" if head.startswith(b"II") else ">"
    link, count = (struct.Struct(order + form) for form in ("QQ" if b"+" in head else "IH"))

    def number(form: struct.Struct, place: int) -> int:
        if place + form.size > size:
            raise EOFError("it ends before the tags of a page")
        file.seek(place)
        return int(form.unpack(file.read(form.size))[0])

    page, seen = number(link, link.size), {0}
    while page not in seen and (tags := number(count, page)) <= MOST_TAGS:
        seen.add(page)
        page = number(link, page + count.size + tags * (4 + 2 * link.size))
        if page + count.size > size:
            return page
    return 0
