"""The `data.sinogram` options, and how they fill in what a file does not say."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lightning_vrld.errors import require, require_positive
from lightning_vrld.readers.slices import SinogramSlice, line_integrals


@dataclass(frozen=True)
class SinogramSettings:
    """What measured sinogram files may not say. Each wins over the file. Lengths share one unit.

    Args:
        angles: Each view's angle, in degrees, anticlockwise.
        arc: Instead, the degrees over which the views are evenly spread, the end left out.
        source_origin: From the source to the rotation axis. It makes the beam a fan.
        source_detector: From the source to the flat detector.
        detector_pixel: The width of a detector element. Unset: 1.
        image_pixel: The width of an image pixel. Unset: the image spans the detector's view.
        centre: The detector column of the rotation axis, counted from 0. Unset: found from the data
            for a parallel beam, and the middle for a fan.
        photons: The counts of a ray through air. With it, rays are weighted by their photon noise.
        intensities: The values are counts, and not yet -log(counts / photons).
        noise_std: The noise level of a typical ray's line integral. Unset: from the data.
    """

    angles: list[float] | None = None
    arc: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    detector_pixel: float | None = None
    image_pixel: float | None = None
    centre: float | None = None
    photons: float | None = None
    intensities: bool = False
    noise_std: float | None = None

    def __post_init__(self) -> None:
        sizes = ("source_origin", "source_detector", "detector_pixel", "image_pixel", "photons")
        require_positive("data.sinogram.", **{k: getattr(self, k) for k in (*sizes, "noise_std")})
        require(not (self.angles and self.arc), "Set data.sinogram.angles or arc, not both.")
        require(
            self.photons or not self.intensities, "data.sinogram.intensities needs photons too."
        )

    def complete(self, raw: SinogramSlice, path: Path) -> SinogramSlice:
        """Lay these settings over a file's, and check that they fit its data."""
        views, detectors = raw.values.shape
        angles = np.array(self.angles) if self.angles else raw.angles
        if self.arc:
            angles = np.arange(views) * self.arc / views
        require(
            angles is not None,
            f"{path} does not give its angles. Set --data.sinogram.arc, such as 180, or "
            "--data.sinogram.angles.",
        )
        assert angles is not None
        require(
            len(angles) == views and np.isfinite(angles).all(),
            f"{path} has {views} views of {detectors} elements, but there are "
            f"{np.isfinite(angles).sum()} angles. Correct data.sinogram.angles or, if the views "
            "are columns, set --data.axes dv.",
        )
        near = self.source_origin or raw.source_origin
        far = self.source_detector or raw.source_detector
        element = self.detector_pixel or raw.detector_pixel
        require(
            (near is None and far is None)
            or (near and far and near <= far and element * detectors < far),
            f"A fan beam needs data.sinogram.source_origin ({near}) up to source_detector ({far}), "
            f"in the unit of detector_pixel ({element}). Correct them for {path}.",
        )
        require(
            self.centre is None or 0 <= self.centre < detectors,
            f"data.sinogram.centre is {self.centre}, but {path} has columns 0 to {detectors - 1}.",
        )
        values, counts = raw.values, raw.counts
        if self.photons and counts is None:
            values = line_integrals(values / self.photons) if self.intensities else values
            counts = self.photons * np.exp(-values.clip(-1, 50))
        geometry = {"source_origin": near, "source_detector": far, "detector_pixel": element}
        return replace(raw, values=values, counts=counts, angles=angles, **geometry)  # type: ignore[arg-type]
