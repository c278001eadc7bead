"""A measured CT scan: read a slice with all that lies beside it, check it, and correct it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from lightning_vrld.config import DataOptions
from lightning_vrld.config.keywords import naming_keywords
from lightning_vrld.core import MIN_SIDE, Scan, Storage
from lightning_vrld.core.scan import checksum
from lightning_vrld.core.slices import Array, SinogramSlice
from lightning_vrld.ct.calibration import ScanCalibration, evenly_spaced, in_order
from lightning_vrld.ct.correction import Corrected, corrected
from lightning_vrld.ct.geometry import magnification
from lightning_vrld.ct.measured import calibrated, image_side, rays_of
from lightning_vrld.errors import require
from lightning_vrld.io import detect
from lightning_vrld.io.arrays import InMemory
from lightning_vrld.io.companions import Completed, Folders, Given
from lightning_vrld.io.discovery import as_paths, find
from lightning_vrld.io.flats import Kind
from lightning_vrld.io.images import load_image
from lightning_vrld.io.reader import Series, digest
from lightning_vrld.io.tiff import Tiff
from lightning_vrld.measurements.base import Arrays
from lightning_vrld.measurements.measured import Data, Measured, numbers


class Sinogram(Measured):
    """A measured CT scan, of a parallel or a fan beam. It gives attenuation per unit length.

    Args:
        sinogram: Line integrals, transmissions or counts, as (views, detectors) or (slices, views,
            detectors).
        axes: A letter for each axis, if they are in another order: `s` slices, `v` views and `d`
            detectors. A stack of projections is `vsd`.
        options: `image_size`, `views`, and the fields of `SinogramSettings`, of which `angles` or
            `arc` is needed. `angles`, `flats` and `darks` may be arrays.
    """

    name, reads, baseline = "sinogram", "sinograms", "FBP"
    shaped_by = ("image_size", "views", "sinogram")
    array_options = ("flats", "darks")

    _reference: Path | None = None
    """2DeteCT's reconstruction."""
    _folders: Folders | None = None
    """The listings of folders, which the scans of a run share."""

    def __init__(self, sinogram: Data, *, axes: str | None = None, **options: Any) -> None:
        with naming_keywords():
            values = numbers(sinogram, "sinogram")
            require(values.dtype.kind != "c", "sinogram is complex. For k-space, use KSpace.")
            self.options, self.arrays = self._sorted(options)
            self.reader = InMemory(values, "sinogram", "sinograms", axes)

    @classmethod
    def _sorted(cls, keywords: dict[str, Any], **data: Any) -> tuple[DataOptions, dict[str, Array]]:
        rows = keywords.get("rows")
        require(not isinstance(rows, slice), f"rows is {rows}. Give a range, or [first, last].")
        if isinstance(rows, range):
            require(rows and rows.step == 1, f"rows is {rows}. Give neighbours, or [first, last].")
            keywords["rows"] = [rows[0], rows[-1]]
        return super()._sorted(keywords, **data)

    @classmethod
    def open(cls, options: DataOptions, arrays: Arrays | None = None) -> list[Self]:
        """Leave out the flats and darks, and find 2DeteCT's reconstructions under any root."""
        scans = super().open(options, arrays)
        if len(scans) > 1:
            scans = [scan for scan in scans if not options.sinogram.is_field(scan.reader.path)]
        require(scans, f"data.path: {options.path} holds only flats and darks. Name the scan.")
        places = [detect.locate(scan.reader.path) for scan in scans]
        roots, folders = [root for root in as_paths(options.path or []) if root.is_dir()], Folders()
        references = {
            detect.locate(path): path
            for mode in {place[1] for place in places if place}
            for path, _, _ in find(roots, lambda _: False, detect.FILES["images"], mode)
        }
        for scan, place in zip(scans, places, strict=True):
            scan._reference, scan._folders = references.get(place), folders
        return scans

    def with_options(self, **changes: Any) -> Self:
        """Keep the target."""
        scan = super().with_options(**changes)
        scan._reference = self._reference
        return scan

    @property
    def indices(self) -> Sequence[int]:
        """The rows that `data.sinogram.rows` chooses."""
        return self.options.sinogram.chosen_rows(self.reader.header.slices, self.reader.path)

    @cached_property
    def _source(self) -> Completed:
        settings = self.options.sinogram
        fields: dict[Kind, Given] = {
            "flats": self.arrays.get("flats", settings.flats),
            "darks": self.arrays.get("darks", settings.darks),
        }
        needs_angles = not (settings.angles or settings.arc)
        return Completed(self.reader, fields, needs_angles, self._folders or Folders())

    @cached_property
    def calibration(self) -> ScanCalibration:
        """What holds for all of its slices."""
        reader, settings = self.reader, self.options.sinogram
        is_bare = not (reader.knows_axes or reader.axes)
        count = reader.header.slices
        return ScanCalibration(self._source.read, count, reader.path, is_bare, settings)

    def settings(self) -> dict[str, Any]:
        """Leave out the rows, which shape no scan. Unset switches count as they are stored."""
        settings = super().settings()
        del settings["sinogram"]["rows"]
        settings["sinogram"]["intensities"] = bool(self.options.sinogram.intensities)
        settings["sinogram"]["level_air"] = self.options.sinogram.level_air is not False
        return settings

    def expect(self, indices: Sequence[int]) -> None:
        """Have the calibration's rows fetched with the others."""
        self._source.expect({*indices, *self.calibration.rows})

    def series(self, shape: tuple[int, ...]) -> list[Series]:
        """Give the volume the size of its pixels and of the detector's rows."""
        calibration = self.calibration
        raw = calibration.read(calibration.rows[0])
        centred = replace(raw, centre=calibration.axis.column)
        pixel = rays_of(centred, self.options, calibration.breadth)[1]
        height = (raw.row_height or raw.detector_pixel) / magnification(raw)
        # A detector's first row is its top.
        steps = np.array([-height if raw.is_row else height, pixel, pixel]) * raw.millimetres
        (unscaled,) = self.reader.series(shape)
        return [replace(unscaled, affine=unscaled.affine * [*steps, 1])]

    def checksums(self, index: int) -> dict[str, str]:
        """Add the rows that the axis is found from, as the run may not take them."""
        others = [self.reader.checksums(row) for row in self.calibration.rows if row != index]
        return self.reader.checksums(index) | ({"other rows": digest(others)} if others else {})

    def check(self, index: int) -> int:
        """Read the slice, and see that its geometry is complete."""
        raw = self._chosen(self.calibration.read(index))
        size = image_side(raw, self.options)
        require(
            min(size, raw.values.shape[1]) >= MIN_SIDE,
            f"{self.reader.path} gives under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        return checksum(raw.values, raw.counts, raw.angles, self._target(size))

    def corrected(self, index: int) -> SinogramSlice:
        """Return a slice's chosen views, with the scan's axis and without the detector's faults."""
        return self._corrected(index).raw

    def _corrected(self, index: int) -> Corrected:
        return corrected(self._chosen(self.calibration.centred(index)), index, self.calibration)

    def scan(self, index: int, storage: Storage) -> Scan:
        """Correct the slice, weight its rays and estimate its noise."""
        scan = calibrated(self._corrected(index), self.calibration, self.options)
        assert scan.crop is not None
        return replace(scan, target=self._target(scan.crop[0]))

    def _chosen(self, raw: SinogramSlice) -> SinogramSlice:
        total, views = len(raw.values), self.options.views
        require(
            (views or 0) <= total, f"data.views is {views}, but {self.reader.path} has {total}."
        )
        return in_order(raw, evenly_spaced(total, views))

    def _target(self, size: int) -> Tensor | None:
        if not self._reference or self.options.sinogram.image_pixel:
            return None
        return load_image(Tiff(self._reference), 0, size)
