"""Turn a measured sinogram into a scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.ct.binning import binned
from lightning_vrld.ct.estimates import find_centre, noise_bound, noise_level
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.model import CtScan
from lightning_vrld.ct.settings import SinogramSettings
from lightning_vrld.errors import require
from lightning_vrld.inverse import MIN_SIDE, Modality, Scan, Storage
from lightning_vrld.inverse.content import checksum, is_white, slice_seed
from lightning_vrld.readers import detect
from lightning_vrld.readers.discovery import find
from lightning_vrld.readers.images import load_image
from lightning_vrld.readers.reader import Array, Reader
from lightning_vrld.readers.slices import SinogramSlice
from lightning_vrld.readers.tiff import Tiff

MODEL_ERROR = 0.005
"""Scatter, beam hardening, rings and pixels, as a share of the sinogram's root mean square."""


def evenly_spaced(views: int, count: int | None) -> Array:
    """Choose `count` of the views, starting with the first."""
    return np.arange(count or views) * views // (count or views)


@dataclass(frozen=True, kw_only=True)
class MeasuredSinogram(Modality):
    """A parallel or fan beam. Results are attenuation per unit of the geometry's lengths."""

    reads, baseline = "sinograms", "FBP"

    views: int | None = None
    sinogram: SinogramSettings
    references: dict[tuple[int, int] | None, Path] = field(default_factory=dict, compare=False)
    """2DeteCT's reconstructions, by slice and mode."""

    def found(self, roots: Sequence[Path], readers: Sequence[Reader[SinogramSlice]]) -> None:
        """Look for 2DeteCT's reconstructions, which may lie under another root."""
        for mode in {place[1] for reader in readers if (place := detect.locate(reader.path))}:
            folders = [root for root in roots if root.is_dir()]
            for path, _, _ in find(folders, lambda _: False, detect.FILES["images"], mode):
                self.references[detect.locate(path)] = path

    def check(self, reader: Reader[SinogramSlice], index: int) -> int:
        """Read the slice, and see that its geometry is complete."""
        raw = self._chosen(reader, index)
        size = self._size(raw)
        require(
            min(size, raw.values.shape[1]) >= MIN_SIDE,
            f"{reader.path} gives under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        return checksum(raw.values, raw.counts, raw.angles, self._target(reader, size))

    def scan(
        self, reader: Reader[SinogramSlice], index: int, storage: Storage, version: int
    ) -> Scan:
        """Find the centre, weight the rays and estimate the noise, from the chosen views alone."""
        raw = self._chosen(reader, index)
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
        scan = CtScan(
            geometry=geometry,
            gains=None if raw.counts is None else torch.from_numpy(gains),
            y=y * torch.from_numpy(gains),
            noise_std=noise_std,
            guess=guess * geometry.field_of_view(),
            seed=slice_seed(self.seed, y),
            unit=scale / pixel,
            target=self._target(reader, geometry.shape[0]),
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

    def _chosen(self, reader: Reader[SinogramSlice], index: int) -> SinogramSlice:
        raw = self.sinogram.complete(reader.read(index), reader.path)
        assert raw.angles is not None
        total = len(raw.values)
        require(
            (self.views or 0) <= total,
            f"data.views is {self.views}, but {reader.path} has {total}.",
        )
        kept = evenly_spaced(total, self.views)
        kept = kept[np.argsort(raw.angles[kept], kind="stable")]  # So that subsets are spread out.
        counts = None if raw.counts is None else raw.counts[kept]
        return replace(raw, values=raw.values[kept], counts=counts, angles=raw.angles[kept])

    def _target(self, reader: Reader[SinogramSlice], size: int) -> Tensor | None:
        path = self.references.get(detect.locate(reader.path))
        return load_image(Tiff(path), 0, size) if path and not self.sinogram.image_pixel else None
