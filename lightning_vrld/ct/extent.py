"""Objects that reach past the detector: half acquisitions, and truncated views."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lightning_vrld.ct.air import Air
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.readers.reader import Array

DOUBT = 1.7
"""The factor by which the unseen matter may be denser or lighter than the matter in view."""
WIDEST = 2
"""The most that the modelled grid's side may exceed the detector's view by."""


def cut_ends(values: Array, span: float) -> Array:
    """Say (2,) whether matter reaches past the first and the last column of (views, detectors)."""
    ends = np.stack([values[:, :2].min(1), values[:, -2:].min(1)], 1)
    is_matter = (ends > _least_matter(values, span)) & ~Air.of(values, span).is_air
    cut: Array = is_matter.mean(0) > 0.05
    return cut


def is_off_centre(centre: float, detectors: int, ratio: float = 1.2) -> bool:
    """Say whether one arm of the detector is over `ratio` times as long as the other."""
    return max(centre, detectors - 1 - centre) > ratio * min(centre, detectors - 1 - centre)


def is_half_acquisition(cut: Array, angles: Array, centre: float, detectors: int) -> bool:
    """Say whether a full turn was measured with the axis near an end, to see a wider object."""
    around = np.sort(angles % math.tau)
    gaps = np.diff(around, append=around[0] + math.tau)
    is_full = gaps.max() < max(3 * math.tau / len(angles), 0.1)
    return bool(is_full and is_off_centre(centre, detectors) and cut[int(2 * centre > detectors)])


def _least_matter(values: Array, span: float) -> float:
    return max(0.1 * span, 4 * noise_level(values))


@dataclass(frozen=True)
class Extent:
    """A grid that holds the whole object, and the first guess on it.

    Args:
        geometry: The measured rays, on that grid.
        guess: The FBP image (H, W).
        bias: For truncated views, how far (H, W) the unseen matter may shift the image.
    """

    geometry: Geometry
    guess: Tensor
    bias: Tensor | None = None

    def over(self, scale: float) -> "Extent":
        """Return the same for line integrals that are divided by `scale`."""
        bias = None if self.bias is None else self.bias / scale
        return Extent(self.geometry, self.guess / scale, bias)

    def words(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Say how an output of this (H, W) was modelled."""
        grid = f"modelled on {self.geometry.shape[0]} pixels a side"
        if self.bias is not None:
            return (f"the views are truncated, so the object was {grid}, and std holds the bias",)
        is_wider = self.geometry.shape != shape
        return (f"the object is wider than the image, so it was {grid}",) * is_wider


def whole_object(values: Array, geometry: Geometry, span: float, is_half: bool) -> Extent:
    """Widen the grid as far as line integrals (views, detectors) of this contrast need."""
    values, rays = _both_halves(values, geometry) if is_half else (values, geometry)
    cut, bias = cut_ends(values, span), None
    if cut.any():
        density = _density(values, rays, cut)
        # Lighter matter reaches further, and may well reach past the grid.
        light, far = _continued(values, rays, cut, density / DOUBT, 2 * WIDEST)
        dense = _continued(values, rays, cut, density * DOUBT, 2 * WIDEST)[0]
        bias = _image((light - dense) / 2, far).abs()
        values, rays = _continued(values, rays, cut, density)
    is_shadow = (ndimage.uniform_filter(values, (3, 5)) > _least_matter(values, span)).any(0)
    reach = abs(rays.positions().numpy()[is_shadow]).max(initial=0)
    margin = math.floor(reach / math.hypot(1, reach / rays.source) - rays.shape[0] / 2)
    shape = (rays.shape[0] + 2 * int(np.clip(margin, 0, rays.shape[0] * (WIDEST - 1) / 2)),) * 2
    return Extent(replace(geometry, shape=shape), _image(values, replace(rays, shape=shape)), bias)


def _both_halves(values: Array, geometry: Geometry) -> tuple[Array, Geometry]:
    """Fill in the side that each view lacks, from the rays that run its lines the other way."""
    lacking, side = math.floor(2 * abs(geometry.offset)), int(np.sign(geometry.offset))
    rays = replace(
        geometry,
        detectors=geometry.detectors + lacking,
        offset=geometry.offset - side * lacking / 2,
    )
    own, whole = geometry.positions().numpy(), rays.positions().numpy()
    opposite = np.stack([np.interp(-whole, own, view) for view in values])
    angles = np.array(rays.angles)
    for column, turn in zip(opposite.T, math.pi - 2 * np.arctan(whole / rays.source), strict=True):
        column[:] = np.interp(angles + turn, angles, column, period=math.tau)
    measured = np.pad(values, ((0, 0), (0, lacking) if side > 0 else (lacking, 0)))
    # One fades into the other over the overlap, or any step between them would draw a ring.
    share = (side * whole / max(abs(own[[0, -1]]).min(), 1e-6)).clip(0, 1)
    return (measured * (1 - share) + opposite * share).astype(np.float32), rays


def _continued(
    values: Array, geometry: Geometry, cut: Array, density: float, widest: int = WIDEST
) -> tuple[Array, Geometry]:
    """Let views run on past their cut ends, as the shadow of a disc of this density would."""
    arms, parts = geometry.positions().numpy()[[0, -1]] * [-1, 1], []
    longest = (widest - 1) * arms.max()
    beyond = np.arange(1, math.ceil(longest / geometry.spacing) + 1) * geometry.spacing
    for is_cut, arm, end in zip(cut, arms, (values[:, :2], values[:, -2:]), strict=True):
        height = end.mean(1, keepdims=True).clip(0)
        room = np.minimum((height / 2 / density) ** 2, (arm + longest) ** 2 - arm**2) + 1e-9
        shadow = height * np.sqrt((1 - ((arm + beyond) ** 2 - arm**2) / room).clip(0))
        parts.append(shadow.astype(np.float32) * is_cut)
    wide = np.hstack([parts[0][:, ::-1], values, parts[1]])
    return wide, replace(geometry, detectors=wide.shape[1])


def _density(values: Array, geometry: Geometry, cut: Array) -> float:
    """Measure the typical density of the matter in view, which depends a little on the rest."""
    arm = float(geometry.positions().abs().max())
    zoom = 24 / arm  # A small image is enough.
    small = replace(
        geometry, shape=(48, 48), spacing=geometry.spacing * zoom, source=geometry.source * zoom
    )
    smooth = ndimage.gaussian_filter1d(values, 0.5 / small.spacing, mode="nearest")
    inside, density = small.field_of_view().numpy(), abs(values).mean() / 48
    for _ in range(4):
        seen = _image(*_continued(smooth, small, cut, density)).numpy()[inside].clip(0)
        density = max(float(seen @ seen / (seen.sum() + 1e-30)), density / 4)
    return float(density * zoom)


def _image(values: Array, geometry: Geometry) -> Tensor:
    """Return the FBP image, with zeros where the detector does not reach."""
    return fbp(torch.from_numpy(values), geometry) * geometry.field_of_view()
