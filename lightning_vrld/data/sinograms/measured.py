"""Turn a measured sinogram into a scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.data import detect
from lightning_vrld.data.acquisition import Acquisition, checksum, is_white, slice_seed
from lightning_vrld.data.catalogue import Entry, Kind
from lightning_vrld.data.discovery import extension, find
from lightning_vrld.data.images.formats import load_image
from lightning_vrld.data.images.picture import Tiff
from lightning_vrld.data.sinograms.arrays import MatlabSinogram, NumpySinogram, TiffSinogram
from lightning_vrld.data.sinograms.binning import binned
from lightning_vrld.data.sinograms.detect import DetectRaw
from lightning_vrld.data.sinograms.estimates import find_centre, noise_bound, noise_level
from lightning_vrld.data.sinograms.exchange import DataExchange
from lightning_vrld.data.sinograms.record import SinogramSlice
from lightning_vrld.data.sinograms.settings import SinogramSettings
from lightning_vrld.data.volume import Array, Volume
from lightning_vrld.errors import require
from lightning_vrld.physics.fbp import fbp
from lightning_vrld.physics.geometry import Geometry
from lightning_vrld.physics.scan import MIN_SIDE, Rays, Scan
from lightning_vrld.physics.storage import Storage

MODEL_ERROR = 0.005
"""Scatter, beam hardening, rings and pixels, as a share of the sinogram's root mean square."""

_READERS: dict[str, type[Volume[SinogramSlice]]] = {
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], DataExchange),
    **dict.fromkeys([".tif", ".tiff"], TiffSinogram),
    ".npy": NumpySinogram,
    ".mat": MatlabSinogram,
}


def _reader_for(path: Path) -> type[Volume[SinogramSlice]] | None:
    if detect.locate(path):
        return DetectRaw if path.name.lower() == "sinogram.tif" else None
    return _READERS.get(extension(path))


SINOGRAMS = Kind(
    "2DeteCT, Data Exchange, NumPy, TIFF or MATLAB sinograms", _reader_for, "sinogram.tif"
)


def evenly_spaced(views: int, count: int | None) -> Array:
    """Choose `count` of the views, starting with the first."""
    return np.arange(count or views) * views // (count or views)


@dataclass(frozen=True)
class MeasuredSinogram(Acquisition[SinogramSlice]):
    """A parallel or fan beam. Results are attenuation per unit of the geometry's lengths."""

    kind = SINOGRAMS

    image_size: int | None
    seed: int
    views: int | None
    sinogram: SinogramSettings
    references: dict[tuple[int, int] | None, Path] = field(default_factory=dict, compare=False)
    """2DeteCT's reconstructions, by slice and mode."""

    def found(self, roots: Sequence[Path], entries: Sequence[Entry[SinogramSlice]]) -> None:
        """Look for 2DeteCT's reconstructions, which may lie under another root."""
        for mode in {place[1] for e in entries if (place := detect.locate(e.volume.path))}:
            folders = [root for root in roots if root.is_dir()]
            for file in find(folders, lambda _: False, "reconstruction.tif", mode):
                self.references[detect.locate(file.path)] = file.path

    def check(self, volume: Volume[SinogramSlice], index: int) -> int:
        """Read the slice, and see that its geometry is complete."""
        raw = self._chosen(volume, index)
        size = self._size(raw)
        require(
            min(size, raw.values.shape[1]) >= MIN_SIDE,
            f"{volume.path} gives under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        return checksum(raw.values, raw.counts, raw.angles, self._target(volume, size))

    def scan(
        self, volume: Volume[SinogramSlice], index: int, storage: Storage, version: int
    ) -> Scan:
        """Find the centre, weight the rays and estimate the noise, from the chosen views alone."""
        raw = self._chosen(volume, index)
        geometry, pixel = self.geometry(raw)
        centre = (geometry.detectors - 1) / 2 + geometry.offset
        raw, geometry, merged = binned(raw, geometry)
        scale = float(np.abs(raw.values).max()) or 1.0
        values, gains = raw.values / scale, np.ones_like(raw.values)
        if raw.counts is not None and raw.counts.any():
            gains = np.sqrt(raw.counts / raw.counts.mean()).astype(np.float32)
        mismatch = MODEL_ERROR * float(np.sqrt(np.mean((gains * values) ** 2)))
        noise_unit, given = scale * merged**0.5, self.sinogram.noise_std
        noise_std = (
            given / noise_unit if given else math.hypot(noise_level(values, gains), mismatch)
        )
        y = torch.from_numpy(values)
        guess = fbp(y, geometry)
        flags = ("empty",) if np.ptp(values) == 0 else ("noise_only",) * is_white(y.T)
        scan = Scan(
            Rays(geometry, None if raw.counts is None else torch.from_numpy(gains)),
            y * torch.from_numpy(gains),
            noise_std,
            guess * geometry.field_of_view(),
            slice_seed(self.seed, y),
            unit=scale / pixel,
            target=self._target(volume, geometry.shape[0]),
            facts={"noise_std": noise_std * noise_unit, "centre": centre},
            flags=flags,
        )
        if given or version == 1:
            return scan
        bound = math.hypot(noise_bound(values, gains, np.array(geometry.angles)), mismatch)
        if not bound < noise_std / 2:
            return scan
        # Fine detail on a coarse detector has passed for noise. Pixels do miss a share of it.
        bound = max(bound, 0.3 * noise_std)
        facts = scan.facts | {"noise_std": bound * noise_unit}
        assumed = ("the noise level is from how well the views agree",)
        return replace(scan, noise_std=bound, facts=facts, assumed=assumed)

    def geometry(self, raw: SinogramSlice) -> tuple[Geometry, float]:
        """Return a complete slice's rays, and the width of a pixel in the file's unit of length."""
        assert raw.angles is not None
        angles, detectors, size = np.radians(raw.angles), raw.values.shape[1], self._size(raw)
        element, source, centre = raw.detector_pixel, math.inf, self.sinogram.centre
        if raw.source_origin and raw.source_detector:
            element, source = element * raw.source_origin / raw.source_detector, raw.source_origin
        elif centre is None:
            centre = find_centre(raw.values, angles)
        pixel = self.sinogram.image_pixel or element * detectors / size
        offset = 0.0 if centre is None else centre - (detectors - 1) / 2
        axis = raw.axis * size / (raw.image_size or size)
        rays = (detectors, element / pixel, offset, source / pixel, (axis, axis))
        return Geometry((size, size), tuple(angles.tolist()), *rays), pixel

    def _size(self, raw: SinogramSlice) -> int:
        return self.image_size or raw.image_size or raw.values.shape[1]

    def _chosen(self, volume: Volume[SinogramSlice], index: int) -> SinogramSlice:
        raw = self.sinogram.complete(volume.read(index), volume.path)
        assert raw.angles is not None
        total = len(raw.values)
        require(
            (self.views or 0) <= total,
            f"data.views is {self.views}, but {volume.path} has {total}.",
        )
        kept = evenly_spaced(total, self.views)
        kept = kept[np.argsort(raw.angles[kept], kind="stable")]  # So that subsets are spread out.
        counts = None if raw.counts is None else raw.counts[kept]
        return replace(raw, values=raw.values[kept], counts=counts, angles=raw.angles[kept])

    def _target(self, volume: Volume[SinogramSlice], size: int) -> Tensor | None:
        path = self.references.get(detect.locate(volume.path))
        return load_image(Tiff(path), 0, size) if path and not self.sinogram.image_pixel else None
