"""Turn a measured sinogram into a scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core import MIN_SIDE, Modality, Scan, Storage
from lightning_vrld.core.angles import Directions
from lightning_vrld.core.scan import checksum, is_white, slice_seed
from lightning_vrld.core.slices import Array, SinogramSlice
from lightning_vrld.ct.air import Air
from lightning_vrld.ct.calibration import ScanCalibration, in_order, magnification
from lightning_vrld.ct.cleaning import cleaned
from lightning_vrld.ct.extent import Extent, cut_ends, whole_object
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.limited import coarse_fit
from lightning_vrld.ct.model import CtScan
from lightning_vrld.ct.noise_level import Noise, calmed, noise_of
from lightning_vrld.ct.rays import binned, statistical_weights, with_counts, without_counts
from lightning_vrld.ct.settings import SinogramSettings
from lightning_vrld.errors import require
from lightning_vrld.io import detect
from lightning_vrld.io.checksums import digest
from lightning_vrld.io.companions import Folders
from lightning_vrld.io.discovery import find
from lightning_vrld.io.images import load_image
from lightning_vrld.io.reader import Reader, Series
from lightning_vrld.io.tiff import Tiff
from lightning_vrld.priors.protocol import peak


def evenly_spaced(views: int, count: int | None) -> Array:
    """Choose `count` of the views, starting with the first."""
    return np.arange(count or views) * views // (count or views)


@dataclass(frozen=True, kw_only=True)
class MeasuredSinogram(Modality):
    """A parallel or fan beam. Results are attenuation per unit of the geometry's lengths."""

    name, reads, baseline = "sinogram", "sinograms", "FBP"

    views: int | None = None
    sinogram: SinogramSettings
    references: dict[tuple[int, int] | None, Path] = field(default_factory=dict, compare=False)
    """2DeteCT's reconstructions, by slice and mode."""
    _calibrations: dict[Reader[SinogramSlice], ScanCalibration] = field(
        default_factory=dict, init=False, compare=False, repr=False
    )
    _readers: list[Reader[SinogramSlice]] = field(
        default_factory=list, init=False, compare=False, repr=False
    )
    _folders: Folders = field(default_factory=Folders, init=False, compare=False, repr=False)

    def found(self, roots: Sequence[Path], readers: Sequence[Reader[SinogramSlice]]) -> None:
        """Look for 2DeteCT's reconstructions, which may lie under another root."""
        self._readers.extend(readers)
        for mode in {place[1] for reader in readers if (place := detect.locate(reader.path))}:
            folders = [root for root in roots if root.is_dir()]
            for path, _, _ in find(folders, lambda _: False, detect.FILES["images"], mode):
                self.references[detect.locate(path)] = path

    def settings(self) -> dict[str, Any]:
        """Leave out the rows, which shape no scan. Unset switches count as they are stored."""
        settings = super().settings()
        del settings["sinogram"]["rows"]
        settings["sinogram"]["intensities"] = bool(self.sinogram.intensities)
        settings["sinogram"]["level_air"] = self.sinogram.level_air is not False
        return settings

    def slices_of(self, reader: Reader[SinogramSlice]) -> Sequence[int]:
        """List the rows that `data.sinogram.rows` chooses, unless the file is of flats or darks."""
        if self.sinogram.is_field(reader.path) and len(self._readers) > 1:
            return ()
        return self.sinogram.chosen_rows(reader.header.slices, reader.path)

    def expect(self, reader: Reader[SinogramSlice], indices: Sequence[int]) -> None:
        """Have the calibration's rows fetched with the others."""
        calibration = self.calibration(reader)
        calibration.source.expect({*indices, *calibration.rows})

    def calibration(self, reader: Reader[SinogramSlice]) -> ScanCalibration:
        """Return what holds for all of a file's slices."""
        if reader not in self._calibrations:
            self._calibrations[reader] = ScanCalibration(
                reader, self.sinogram, self._folders, self.arrays
            )
        return self._calibrations[reader]

    def series(self, reader: Reader[SinogramSlice], shape: tuple[float, ...]) -> list[Series]:
        """Give the volume the size of its pixels and of the detector's rows."""
        calibration = self.calibration(reader)
        raw = calibration.read(calibration.rows[0])
        pixel = self.geometry(replace(raw, centre=calibration.axis.column), calibration.is_wide)[1]
        height = (raw.row_height or raw.detector_pixel) / magnification(raw)
        # A detector's first row is its top.
        steps = np.array([-height if raw.is_row else height, pixel, pixel]) * raw.millimetres
        (unscaled,) = reader.series(shape)
        return [replace(unscaled, affine=unscaled.affine * [*steps, 1])]

    def checksums(self, reader: Reader[SinogramSlice], index: int) -> dict[str, str]:
        """Add the rows that the axis is found from, as the run may not take them."""
        others = [reader.checksums(row) for row in self.calibration(reader).rows if row != index]
        return reader.checksums(index) | ({"other rows": digest(others)} if others else {})

    def check(self, reader: Reader[SinogramSlice], index: int) -> int:
        """Read the slice, and see that its geometry is complete."""
        raw = self._chosen(self.calibration(reader).read(index), reader.path)
        size = self._size(raw, False)
        require(
            min(size, raw.values.shape[1]) >= MIN_SIDE,
            f"{reader.path} gives under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        return checksum(raw.values, raw.counts, raw.angles, self._target(reader, size))

    def corrected(self, reader: Reader[SinogramSlice], index: int) -> SinogramSlice:
        """Return a slice's chosen views, with the scan's axis and without the detector's faults."""
        calibration = self.calibration(reader)
        raw = self._chosen(calibration.centred(calibration.read(index)), reader.path)
        return cleaned(raw, self.sinogram, calibration.span_with(raw))

    def scan(self, reader: Reader[SinogramSlice], index: int, storage: Storage) -> Scan:
        """Correct the slice, weight its rays and estimate its noise."""
        calibration, raw = self.calibration(reader), self.corrected(reader, index)
        raw = with_counts(raw) if self.sinogram.weigh_rays else without_counts(raw)
        geometry, pixel = self.geometry(raw, calibration.is_wide)
        centre, shape = (geometry.detectors - 1) / 2 + geometry.offset, geometry.shape
        raw, geometry, merged = binned(raw, geometry)
        scale, span = float(np.abs(raw.values).max()) or 1.0, calibration.span_with(raw)
        y, ray_weights = torch.from_numpy(raw.values / scale), statistical_weights(raw)
        flags: tuple[str, ...] = (
            ("empty",) if np.ptp(raw.values) == 0 else (("noise_only",) if is_white(y.T) else ())
        )

        noise_unit, air = scale * merged**0.5, Air.of(raw.values, span)
        noise = noise_of(y.numpy(), ray_weights, geometry, air)
        if self.sinogram.noise_std:
            given = self.sinogram.noise_std / noise_unit
            noise = Noise(given, given)

        widens = self.sinogram.widen and not flags

        def extent_of(kept: Array) -> Extent:
            rays = geometry.of_views(kept)
            if widens:
                return whole_object(raw.values[kept], rays, span, calibration.axis.is_half).over(
                    scale
                )
            return Extent(rays, fbp(y[kept], rays) * rays.field_of_view())

        def start_from(kept: Array) -> Tensor:
            partial_extent = extent_of(kept)
            guess, calm = (
                partial_extent.guess,
                calmed(partial_extent.guess, noise.coarse, partial_extent.geometry),
            )
            return _on_grid(guess if calm is None else calm, extent.geometry.shape)

        extent, directions = extent_of(np.ones(len(y), bool)), Directions.of(geometry.angles)
        is_cut = extent.bias is not None
        if not (flags or widens or calibration.axis.is_half):
            is_cut = bool(cut_ends(raw.values, span).any())
        has_wedge = directions.has_wedge and "empty" not in flags
        flags += (("missing_wedge",) if has_wedge else ()) + (("truncated",) if is_cut else ())
        start = calmed(extent.guess, noise.coarse, geometry)
        return CtScan(
            geometry=extent.geometry,
            start_from=start_from,
            ray_weights=None if raw.counts is None else torch.from_numpy(ray_weights),
            bias=extent.bias,
            y=(y - extent.shell) * torch.from_numpy(ray_weights),
            noise_std=noise.level,
            guess=extent.guess,
            start=start,
            scale_by=_densest(y - extent.shell, extent, start) if has_wedge else None,
            seed=slice_seed(self.seed, y),
            unit=scale / pixel,
            crop=shape,
            target=self._target(reader, shape[0]),
            facts={"noise_std": noise.level * noise_unit, "centre": centre},
            flags=flags,
            assumed=(*raw.assumed, *extent.words(shape), *directions.words(), *noise.assumed),
        )

    def geometry(self, raw: SinogramSlice, is_wide: bool = False) -> tuple[Geometry, float]:
        """Return a complete slice's rays, and the width of a pixel in the file's unit of length."""
        assert raw.angles is not None
        angles, detectors = np.radians(raw.angles), raw.values.shape[1]
        element, size = raw.detector_pixel / magnification(raw), self._size(raw, is_wide)
        pixel = self.sinogram.image_pixel or element * _breadth(raw, is_wide) / size
        offset = 0.0 if raw.centre is None else raw.centre - (detectors - 1) / 2
        axis = raw.axis * size / (raw.image_size or size)
        source = (raw.source_origin or math.inf) / pixel
        rays = (detectors, element / pixel, offset, source, (axis, axis))
        return Geometry((size, size), tuple(angles.tolist()), *rays), pixel

    def _size(self, raw: SinogramSlice, is_wide: bool) -> int:
        return self.image_size or raw.image_size or _breadth(raw, is_wide)

    def _chosen(self, raw: SinogramSlice, path: Path) -> SinogramSlice:
        total = len(raw.values)
        require((self.views or 0) <= total, f"data.views is {self.views}, but {path} has {total}.")
        return in_order(raw, evenly_spaced(total, self.views))

    def _target(self, reader: Reader[SinogramSlice], size: int) -> Tensor | None:
        path = self.references.get(detect.locate(reader.path))
        return load_image(Tiff(path), 0, size) if path and not self.sinogram.image_pixel else None


def _on_grid(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut or pad a square image, evenly on all sides, to this (H, W)."""
    return F.pad(image, [(shape[0] - len(image)) // 2] * 4)


def _densest(y: Tensor, extent: Extent, start: Tensor | None) -> Tensor:
    """Return whichever of a coarse fit and the start has the higher peak. Both tend to be dim."""
    images = coarse_fit(y.numpy(), extent.geometry), extent.guess if start is None else start
    return max(images, key=lambda image: peak(image, 0.995))


def _breadth(raw: SinogramSlice, is_wide: bool) -> int:
    """Count the elements that an image spans: for a half acquisition, the long arm's twice."""
    detectors = raw.values.shape[1]
    if not is_wide or raw.centre is None:
        return detectors
    return 2 * math.ceil(max(raw.centre, detectors - 1 - raw.centre) + 0.5)
