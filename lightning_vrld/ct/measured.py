"""Turn a measured sinogram into a scan."""

import math
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from lightning_vrld.config import DataOptions
from lightning_vrld.core.angles import Directions
from lightning_vrld.core.scan import is_white, slice_seed
from lightning_vrld.core.slices import Array, SinogramSlice
from lightning_vrld.ct.air import Air
from lightning_vrld.ct.calibration import ScanCalibration
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.correction import Corrected
from lightning_vrld.ct.extent import Extent, cut_ends, whole_object
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry, magnification
from lightning_vrld.ct.model import CtScan
from lightning_vrld.ct.noise_level import Noise, calmed, noise_of
from lightning_vrld.ct.rays import binned, statistical_weights, with_counts, without_counts
from lightning_vrld.priors.protocol import peak

SIDE = 48
STEPS = 100


def calibrated(corrected: Corrected, calibration: ScanCalibration, options: DataOptions) -> CtScan:
    """Weight a corrected slice's rays, estimate its noise, and model what the detector misses."""
    settings, raw = options.sinogram, corrected.raw
    raw = with_counts(raw) if settings.weigh_rays else without_counts(raw)
    geometry, pixel = rays_of(raw, options, calibration.breadth)
    centre, shape = (geometry.detectors - 1) / 2 + geometry.offset, geometry.shape
    raw, geometry, merged = binned(raw, geometry)
    scale, span = float(np.abs(raw.values).max()) or 1.0, calibration.span_with(raw)
    y, ray_weights = torch.from_numpy(raw.values / scale), statistical_weights(raw)
    flags: tuple[str, ...] = (
        ("empty",) if np.ptp(raw.values) == 0 else (("noise_only",) if is_white(y.T) else ())
    )

    noise_unit, air = scale * merged**0.5, Air.of(raw.values, span)
    noise = noise_of(y.numpy(), ray_weights, geometry, air)
    if settings.noise_std:
        given = settings.noise_std / noise_unit
        noise = Noise(given, given)

    widens = settings.widen and not flags

    def extent_of(kept: Array) -> Extent:
        rays = geometry.of_views(kept)
        if widens:
            return whole_object(raw.values[kept], rays, span, calibration.axis.is_half).over(scale)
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
        rings=corrected.rings(ray_weights, merged, scale),
        fits=raw.fits,
        y=(y - extent.shell) * torch.from_numpy(ray_weights),
        noise_std=noise.level,
        guess=extent.guess,
        start=start,
        scale_by=_densest(y - extent.shell, extent, start) if has_wedge else None,
        seed=slice_seed(options.seed, y),
        unit=scale / pixel,
        crop=shape,
        facts={"noise_std": noise.level * noise_unit, "centre": centre},
        flags=flags,
        assumed=(*raw.assumed, *extent.words(shape), *directions.words(), *noise.assumed),
    )


def rays_of(
    raw: SinogramSlice, options: DataOptions, breadth: int | None = None
) -> tuple[Geometry, float]:
    """Return a complete slice's rays, and the width of a pixel in the file's unit of length."""
    assert raw.angles is not None
    angles, detectors = np.radians(raw.angles), raw.values.shape[1]
    element, size = raw.detector_pixel / magnification(raw), image_side(raw, options, breadth)
    pixel = options.sinogram.image_pixel or element * (breadth or detectors) / size
    offset = 0.0 if raw.centre is None else raw.centre - (detectors - 1) / 2
    axis = raw.axis * size / (raw.image_size or size)
    source = (raw.source_origin or math.inf) / pixel
    rays = (detectors, element / pixel, offset, source, (axis, axis))
    return Geometry((size, size), tuple(angles.tolist()), *rays), pixel


def image_side(raw: SinogramSlice, options: DataOptions, breadth: int | None = None) -> int:
    """Return the pixels a side of a slice's output."""
    return options.image_size or raw.image_size or breadth or raw.values.shape[1]


def _on_grid(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut or pad a square image, evenly on all sides, to this (H, W)."""
    return F.pad(image, [(shape[0] - len(image)) // 2] * 4)


def _densest(y: Tensor, extent: Extent, start: Tensor | None) -> Tensor:
    """Return whichever of a coarse fit and the start has the higher peak. Both tend to be dim."""
    images = coarse_fit(y.numpy(), extent.geometry), extent.guess if start is None else start
    return max(images, key=lambda image: peak(image, 0.995))


def coarse_fit(values: Array, geometry: Geometry) -> Tensor:
    """Return a small image, nowhere below zero, that fits line integrals (views, detectors)."""
    zoom, stride = min(1, SIDE / geometry.shape[0]), -(-len(values) // SIDE)
    small = replace(
        geometry,
        shape=(round(geometry.shape[0] * zoom),) * 2,
        angles=geometry.angles[::stride],
        spacing=geometry.spacing * zoom,
        source=geometry.source * zoom,
        axis=(0.0, 0.0),
    )
    smooth = ndimage.gaussian_filter1d(values[::stride], 0.5 / small.spacing, mode="nearest")
    y, projector = torch.from_numpy(smooth * zoom), CompiledProjector(small)
    step, inside = 1 / projector.norm(), small.field_of_view()
    image = ahead = torch.zeros(1, 1, *small.shape)
    for number in range(STEPS):  # FISTA
        gradient = projector.normal(ahead, projector.everything, y=y)
        last, image = image, (ahead - step * gradient).clamp(min=0) * inside
        ahead = image + number / (number + 3) * (image - last)
    return image[0, 0]
