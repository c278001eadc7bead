"""2DeteCT's folders, its split, and its raw data as its authors prepare them (Kiss et al. 2023)."""

import re
from pathlib import Path

import numpy as np

from lightning_vrld.core.slices import (
    MAX_VALUES,
    Array,
    SinogramSlice,
    line_integrals,
    transmission,
)
from lightning_vrld.errors import require
from lightning_vrld.io.reader import Header, Reader
from lightning_vrld.io.tiff import open_tiff
from lightning_vrld.system.files import naming_faults

SOURCE_ORIGIN = 431.019989
SOURCE_DETECTOR = 529.000488
DETECTOR_WIDTH = 1912 * 0.0748
IMAGE_SIZE = 1024
PIXEL = DETECTOR_WIDTH * SOURCE_ORIGIN / SOURCE_DETECTOR / IMAGE_SIZE
"""In mm. It is the unit of length here, so that values are attenuation a pixel, as published."""

FIRST_DETECTOR = (range(1, 2831), range(5521, 5871))
"""The slices that were scanned before the detector was replaced. It sat one binned pixel aside."""
FILES = {"images": "reconstruction.tif", "sinograms": "sinogram.tif"}
SPLITS = {"train": range(1, 3931), "val": range(3931, 4481), "test": range(4531, 5001)}
"""LION's split, by scan batch. The other slices, out-of-distribution ones included, are in none."""


def locate(path: Path) -> tuple[int, int] | None:
    """Return the slice number and mode of a file in a `sliceNNNNN/modeM` folder."""
    folder = path.absolute().parent
    found = re.fullmatch(r"slice(\d{5})/mode([123])", f"{folder.parent.name}/{folder.name}".lower())
    return (int(found[1]), int(found[2])) if found else None


def split_of(number: int) -> str:
    """Name the split that a slice belongs to."""
    return next((name for name, numbers in SPLITS.items() if number in numbers), "none")


class DetectRaw(Reader[SinogramSlice]):
    """`sinogram.tif`, with `dark.tif`, `flat1.tif` and `flat2.tif` beside it."""

    format, holds, has_companions = "2DeteCT", ("sinograms",), True
    knows_axes = True

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Go by the folders: nothing in the file tells it from another TIFF."""
        return locate(path) is not None and path.name.lower() == FILES["sinograms"]

    def _probe(self) -> Header:
        with open_tiff(self.path) as tiff:
            views, detectors = tiff.pages.first.shape
        return Header(1, (views - 1, detectors // 2))

    def _binned(self, name: str) -> Array:
        beside = {path.name.lower(): path for path in self.path.parent.iterdir()}
        require(name in beside, f"{self.path.parent} lacks {name}. Unpack the whole raw archive.")
        path, detectors = beside[name], self.header.shape[1]
        with naming_faults(path), open_tiff(path) as tiff:
            require(tiff.pages.first.size <= MAX_VALUES, f"{path} is too large for 2DeteCT.")
            values = self.finite(tiff.pages.first.asarray())
        require(
            values.size % (2 * detectors) == 0,
            f"{path} is not as wide as {self.path}. Unpack both again.",
        )
        return np.asarray(values.reshape(-1, detectors, 2).sum(-1))

    def _read(self, index: int) -> SinogramSlice:
        flat = (self._binned("flat1.tif").mean(0) + self._binned("flat2.tif").mean(0)) / 2
        raw = self._binned(self.path.name.lower())[:-1]  # The last view repeats the first.
        share, counts = transmission(raw, self._binned("dark.tif").mean(0), flat)
        place = locate(self.path)
        if place and any(place[0] in numbers for numbers in FIRST_DETECTOR):
            share = np.column_stack([share[:, 1:], 2 * share[:, -1] - share[:, -2]])
            counts = np.column_stack([counts[:, 1:], counts[:, -1]])
        views, detectors = share.shape
        return SinogramSlice(
            line_integrals(share),
            counts,
            np.arange(views) * 360 / views,
            SOURCE_ORIGIN / PIXEL,
            SOURCE_DETECTOR / PIXEL,
            DETECTOR_WIDTH / detectors / PIXEL,
            IMAGE_SIZE,
            axis=1.0,  # The published images are cropped one pixel off centre.
            centre=(detectors - 1) / 2,
            millimetres=PIXEL,
        )
