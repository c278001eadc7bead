"""A folder of TIFF or PNG images, one a view."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage

from lightning_vrld.core.slices import MAX_VALUES, Array, SinogramSlice
from lightning_vrld.errors import require
from lightning_vrld.io.angles import ViewNames
from lightning_vrld.io.picture import open_picture
from lightning_vrld.io.reader import Header, quietly
from lightning_vrld.io.tiff import open_tiff, require_whole
from lightning_vrld.io.volumes import READ_AT_ONCE, DetectorStack, Rows
from lightning_vrld.system.files import naming_faults

SUFFIXES = (".tif", ".tiff", ".png")


@dataclass(frozen=True)
class ProjectionFiles:
    """The views of one scan.

    Args:
        views: Their files, in order.
        assumed: What was decided on the way, in words.
        seen: The views (rows, detectors) that have been read already.
    """

    views: ViewNames
    assumed: tuple[str, ...] = ()
    seen: dict[Path, Array] = field(default_factory=dict)


class Projections(DetectorStack):
    """Its path is the folder of the views."""

    format, has_companions = "TIFF or PNG projections", True

    def __init__(self, images: ProjectionFiles, name: str = "", split: str | None = None) -> None:
        self.images, self.views = images, images.views
        super().__init__(self.views.paths[0].parent, "sinograms", name=name, split=split)

    def _probe(self) -> Header:
        rows, detectors = shape_of(self.views.paths[0])[1:]
        return Header(rows, (len(self.views.paths), detectors))

    def _read(self, index: int) -> SinogramSlice:
        views = self._cached_row("views", index, self._blocks)
        return self._slice(views, gap_after=self.views.gap_after, assumed=self.images.assumed)

    def _blocks(self, rows: list[int]) -> Iterator[Rows]:
        paths, shape = self.views.paths, (self.header.slices, self.header.shape[1])
        step = max(1, READ_AT_ONCE // (len(rows) * shape[1]))
        for start in range(0, len(paths), step):
            parts = []
            for path in paths[start : start + step]:
                seen = self.images.seen.pop(path, None)
                parts.append(read_rows(path, shape, rows) if seen is None else seen[None, rows])
                require(
                    len(parts[-1]) == 1,
                    f"{path} has several pages, but the views beside it have one. Move it.",
                )
            yield rows, np.concatenate(parts)


def is_png(path: Path) -> bool:
    """Tell the two kinds of image apart."""
    return path.suffix.lower() == ".png"


def shape_of(path: Path) -> tuple[int, int, int]:
    """Return an image's (pages, rows, columns)."""
    if is_png(path):
        with naming_faults(path), open_picture(path) as image:
            shape = 1, image.height, image.width
    else:
        with _pages(path) as pages:
            shape = len(pages), int(pages.first.imagelength), int(pages.first.imagewidth)
    require(
        0 < shape[1] * shape[2] <= MAX_VALUES, f"{path} has images of shape {shape[1:]}. Crop it."
    )
    return shape


def read_view(path: Path, shape: tuple[int, ...]) -> Array:
    """Read all of an image, whose pages must have this shape."""
    return np.asarray(read_rows(path, shape, [*range(shape[0])])[0])


def read_rows(path: Path, shape: tuple[int, ...], rows: list[int]) -> Array:
    """Read some rows (pages, rows, columns) of an image whose pages must have this shape."""

    def require_grey(found: tuple[int, ...], is_grey: bool) -> None:
        require(
            found == shape and is_grey,
            f"{path} holds an image of shape {found}, but the scan needs grey ones of "
            f"{shape}. Replace it, or move it out of the folder.",
        )

    if is_png(path):
        with naming_faults(path), open_picture(path) as image:
            require_grey(image.size[::-1], image.mode == "L" or image.mode.startswith("I"))
            return np.asarray(image)[None, rows]
    with _pages(path) as listed:
        pages = [page.aspage() for page in listed]
        for page in pages:
            require_grey(page.shape, page.dtype is not None and page.dtype.kind in "fiu")
        return np.stack([_page_rows(page, path, rows) for page in pages])


def _page_rows(page: tifffile.TiffPage, path: Path, rows: list[int]) -> Array:
    if page.is_final:  # Uncompressed, and in one piece.
        stored = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
        whole = np.memmap(path, stored, "r", page.dataoffsets[0], page.shape)
        return np.array(whole[rows], page.dtype)
    if page.is_tiled or page.jpegtables:
        return np.array(page.asarray()[rows])
    file = page.parent.filehandle
    strips: dict[int, Any] = {}
    for strip in {row // page.rowsperstrip for row in rows}:
        file.seek(page.dataoffsets[strip])
        strips[strip] = page.decode(file.read(page.databytecounts[strip]), strip)[0]
    return np.stack([strips[n // page.rowsperstrip][0, n % page.rowsperstrip, :, 0] for n in rows])


@contextmanager
def _pages(path: Path) -> Iterator[tifffile.TiffPages]:
    """Open a TIFF file. Only if reading fails is it searched for where it is cut short."""
    with naming_faults(path), quietly():
        try:
            with open_tiff(path) as tiff:
                yield tiff.pages
        except Exception:
            require_whole(path)
            raise


def coarse(image: Array) -> Array:
    """Smooth and thin out an image, so that noise and stray pixels do not count."""
    steps = [max(1, side // 32) for side in image.shape]
    finite = np.nan_to_num(image.astype(np.float32), posinf=0, neginf=0)
    smooth: Array = ndimage.uniform_filter(finite, steps)[:: steps[0], :: steps[1]]
    return smooth


def variety(paths: Sequence[Path]) -> float:
    """Return how much a few of some images differ from each other, apart from their levels."""
    chosen = [paths[len(paths) * n // 7] for n in range(1, 6)]
    shape = shape_of(chosen[0])[1:]
    stack = np.stack([coarse(read_view(path, shape)) for path in chosen])
    stack = stack / (abs(stack).mean((1, 2), keepdims=True) + 1e-30)
    return float(np.median(abs(np.diff(stack, axis=0)).mean((1, 2))))
