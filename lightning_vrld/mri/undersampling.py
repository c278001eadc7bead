"""Bring a slice of k-space to the grid and the pattern that it is reconstructed from."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.config import MaskSettings
from lightning_vrld.core.fits import Fit
from lightning_vrld.core.grids import central, centre_crop, centre_of, to_images, to_kspace
from lightning_vrld.core.slices import KspaceSlice
from lightning_vrld.mri import masks
from lightning_vrld.mri.coil_maps import (
    FAIR_CALIBRATION,
    MAX_CALIBRATION,
    MIN_CALIBRATION,
    calibration_width,
)
from lightning_vrld.mri.coil_noise import Coverage
from lightning_vrld.mri.coils import coil_power


@dataclass(frozen=True)
class Grid:
    """K-space in multiples of `unit`, so that no square of it underflows.

    Args:
        kspace: (coils, H, W), zero where unmeasured.
        points: The measured points (H, W).
        unit: The input's units in one of these.
        crop: The output's (H, W).
        target: The true image, in the input's units, where it is known.
        undersampled: Whether there are gaps between the measured points.
        noise_gain: The factor by which regridding has scaled the noise.
        assumed: What was decided on the way, in words.
        reference: Other k-space (coils, H, W) to find coil maps from, with a wider centre.
        times: When each column (W,) was measured, if that is known.
        fits: What was fitted of the scanner on the way.
    """

    kspace: Tensor
    points: Tensor
    unit: float
    crop: tuple[int, ...]
    target: Tensor | None
    undersampled: bool
    noise_gain: float = 1.0
    assumed: tuple[str, ...] = ()
    reference: Tensor | None = None
    times: Tensor | None = None
    fits: tuple[Fit, ...] = ()

    @property
    def coverage(self) -> Coverage:
        """Where the samples lie."""
        return Coverage.of_grid(self.points)

    @property
    def extent(self) -> float:
        """The share of the grid that a full scan would cover. The rest is padding."""
        share = 1.0
        for axis, side in enumerate(self.points.shape):
            lines = self.points.any(1 - axis).nonzero()[:, 0]
            share *= min(1.0, float(lines[-1] - lines[0] + lines.diff().max()) / side)
        return share

    @property
    def calibration_points(self) -> Tensor:
        """The measured points (H, W) of the k-space that coil maps come from."""
        return self.points if self.reference is None else measured_points(self.reference)

    @property
    def centre(self) -> Tensor:
        """The fully measured middle (coils, n, n) of that k-space."""
        width = calibration_width(self.calibration_points, MAX_CALIBRATION)
        return centre_of(self.kspace if self.reference is None else self.reference, (width, width))


def measured_points(kspace: Tensor) -> Tensor:
    """Mark (H, W) where any coil of k-space (coils, H, W) is not zero."""
    points = (kspace != 0).any(0)
    lines = points.any(1, keepdim=True) & points.any(0, keepdim=True)
    # A few zeros in whole lines are measurements that were rounded to zero.
    return lines if points.sum() >= 0.98 * lines.sum() else points


def is_undersampled(points: Tensor) -> bool:
    """Say whether there are gaps between measured points (H, W), and not only padding."""

    def between(axis: int) -> Tensor:
        return (points.cumsum(axis) > 0) & (points.flip(axis).cumsum(axis) > 0).flip(axis)

    return bool(points.sum() < 0.95 * (between(0) | between(1)).sum())


def root_sum_of_squares(kspace: Tensor) -> Tensor:
    """Return fastMRI's image (H, W) of k-space (coils, H, W)."""
    return coil_power(to_images(kspace)).sqrt()


def to_grid(raw: KspaceSlice, crop: tuple[int, ...] | None, size: int | None) -> Grid:
    """Drop what was never measured and the oversampled readout, and shrink to `size` if asked."""
    kspace = torch.from_numpy(raw.measured())
    unit = float(kspace.abs().max()) or 1.0
    kspace, points = kspace / unit, measured_points(kspace)
    crop = crop or raw.crop or tuple(points.shape)
    # Rows can be cut in image space only where each column is measured whole or not at all.
    if crop[0] < len(points) and torch.equal(points, points[:1].expand_as(points)):
        kspace, points = _cut_rows(kspace, crop[0]), points[: crop[0]]
    target = None if raw.target is None else torch.from_numpy(raw.target)
    if target is not None:
        fits = all(side >= wanted for side, wanted in zip(target.shape, crop, strict=True))
        target = centre_crop(target, crop) if fits else None
    undersampled = raw.masked or is_undersampled(points)
    grid = Grid(kspace, points, unit, crop, target, undersampled, assumed=raw.assumed)
    times = None if raw.times is None else torch.from_numpy(raw.times)
    grid = replace(grid, times=times, fits=raw.fits)
    grid = _shrunk(grid, size / max(crop)) if size and size < max(crop) else grid
    if raw.reference is None:
        return grid
    reference = _cut_rows(torch.from_numpy(raw.reference) / unit, len(points))
    # Cutting rows spreads a short readout's ringing over the rows that it did not measure.
    rows = torch.from_numpy(raw.reference).any(2).any(0)
    rows = rows[torch.arange(len(points)) * len(rows) // len(points)]
    reference = centre_of(reference * rows[:, None], grid.points.shape)
    reference = reference * grid.noise_gain
    in_scan, in_reference = (
        calibration_width(measured, MAX_CALIBRATION)
        for measured in (grid.points, measured_points(reference))
    )
    return replace(grid, reference=reference) if in_reference > in_scan else grid


def _cut_rows(kspace: Tensor, rows: int) -> Tensor:
    """Return the k-space (coils, rows, W) of the middle rows of the image."""
    if rows == kspace.shape[1]:
        return kspace
    return to_kspace(centre_crop(to_images(kspace, (-2,)), (rows, kspace.shape[2])), (-2,))


def _shrunk(grid: Grid, factor: float) -> Grid:
    """Keep the centre of k-space, at the same brightness."""
    rows, columns = (central(side, max(1, round(side * factor))) for side in grid.points.shape)
    points = grid.points[rows, columns]
    gain = (points.numel() / grid.points.numel()) ** 0.5
    kspace = grid.kspace[:, rows, columns] * gain
    crop = tuple(max(1, round(side * factor)) for side in grid.crop)
    target = None
    if grid.target is not None and not grid.undersampled:
        target = centre_crop(root_sum_of_squares(kspace), crop) * grid.unit
    grid = replace(grid, times=None if grid.times is None else grid.times[columns])
    return replace(grid, kspace=kspace, points=points, crop=crop, target=target, noise_gain=gain)


def undersample(grid: Grid, mask: MaskSettings) -> Grid:
    """Mask fully sampled data, whose own image becomes the target. Other data stay as they are."""
    if not mask.undersamples:
        return grid
    if grid.undersampled:
        ignored = "the data are already undersampled, so data.mask was not applied"
        return replace(grid, assumed=(*grid.assumed, ignored))
    target = grid.target
    if target is None:
        target = centre_crop(root_sum_of_squares(grid.kspace), grid.crop) * grid.unit
    pattern, assumed = masks.pattern(mask, grid.points.shape), grid.assumed
    too_narrow = calibration_width(pattern, MIN_CALIBRATION) < MIN_CALIBRATION
    if too_narrow and mask.centre is None and mask.file is None:
        pattern = _widened(mask, pattern.shape, FAIR_CALIBRATION)
        assumed += (f"the mask's centre was widened to {FAIR_CALIBRATION} lines, for coil maps",)
    points = grid.points & pattern
    masked = replace(grid, kspace=grid.kspace * points, points=points, undersampled=True)
    return replace(masked, target=target, assumed=assumed)


def _widened(mask: MaskSettings, shape: tuple[int, ...], lines: int) -> Tensor:
    """Draw a pattern (H, W) with so many lines at its centre: at its acceleration, if they fit."""
    rows, columns = (central(side, min(lines, side)) for side in shape)
    if mask.kind in ("equispaced", "random"):
        rows = slice(None)
        if 1.25 * lines <= shape[1] / mask.acceleration:
            mask = replace(mask, centre=lines / shape[1])
    pattern = masks.pattern(mask, shape).clone()
    pattern[rows, columns] = True
    return pattern
