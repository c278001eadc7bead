"""2DeteCT's raw folders, prepared as its authors prepare them (Kiss et al. 2023)."""

import numpy as np
import tifffile

from lightning_vrld.data.detect import locate
from lightning_vrld.data.sinograms.record import SinogramSlice, line_integrals, transmission
from lightning_vrld.data.volume import MAX_VALUES, Array, Header, Volume, naming_faults
from lightning_vrld.errors import require

SOURCE_ORIGIN = 431.019989
SOURCE_DETECTOR = 529.000488
DETECTOR_WIDTH = 1912 * 0.0748
IMAGE_SIZE = 1024
PIXEL = DETECTOR_WIDTH * SOURCE_ORIGIN / SOURCE_DETECTOR / IMAGE_SIZE
"""In mm. It is the unit of length here, so that values are attenuation a pixel, as published."""

FIRST_DETECTOR = (range(1, 2831), range(5521, 5871))
"""The slices that were scanned before the detector was replaced. It sat one binned pixel aside."""


class DetectRaw(Volume[SinogramSlice]):
    """`sinogram.tif`, with `dark.tif`, `flat1.tif` and `flat2.tif` beside it."""

    has_companions = True

    def _probe(self) -> Header:
        with tifffile.TiffFile(self.path) as tiff:
            views, detectors = tiff.pages.first.shape
        return Header(1, (views - 1, detectors // 2))

    def _binned(self, name: str) -> Array:
        beside = {path.name.lower(): path for path in self.path.parent.iterdir()}
        require(name in beside, f"{self.path.parent} lacks {name}. Unpack the whole raw archive.")
        with naming_faults(beside[name]), tifffile.TiffFile(beside[name]) as tiff:
            require(
                tiff.pages.first.size <= MAX_VALUES, f"{beside[name]} is too large for 2DeteCT."
            )
            values = self.finite(tiff.pages.first.asarray())
            summed: Array = values.reshape(-1, self.header.shape[1], 2).sum(-1)
        return summed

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
        )
