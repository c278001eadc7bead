"""Objects that reach past the detector: half acquisitions, and truncated views."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.air import Air
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry

DOUBT = 1.7
"""The factor by which the unseen matter may be denser or lighter than the matter in view."""
RIM = 0.7
"""The unseen matter is taken to be like that beyond this share of the view's radius."""
SHELL = 1.42
"""Past the image's corners, in radii of the view, unseen matter is taken out of the data."""
WIDEST = 2
"""The most that the modelled grid's side may exceed the detector's view by."""


def cut_ends(values: Array, span: float) -> Array:
    """Say (2,) whether matter reaches past the first and the last column of (views, detectors)."""
    ends = np.stack([values[:, :2].min(1), values[:, -2:].min(1)], 1)
    air, is_matter = Air.of(values, span), ends > _least_matter(values, span)
    # An even layer that could have been levelled, and is still there, was declared to be matter.
    if air.level(values.shape[1], span) is None:
        is_matter &= ~air.is_air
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
        shell: The part (detectors,) of each view that is due to matter outside the grid.
    """

    geometry: Geometry
    guess: Tensor
    bias: Tensor | None = None
    shell: Tensor | float = 0.0

    def over(self, scale: float) -> "Extent":
        """Return the same for line integrals that are divided by `scale`."""
        bias = None if self.bias is None else self.bias / scale
        return Extent(self.geometry, self.guess / scale, bias, self.shell / scale)

    def words(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Say how an output of this (H, W) was modelled."""
        grid = f"modelled on {self.geometry.shape[0]} pixels a side"
        if self.bias is not None:
            return (f"the views are truncated, so the object was {grid}, and std holds the bias",)
        is_wider = self.geometry.shape != shape
        return (f"the object is wider than the image, so it was {grid}",) if is_wider else ()


def whole_object(values: Array, geometry: Geometry, span: float, is_half: bool) -> Extent:
    """Widen the grid as far as line integrals (views, detectors) of this contrast need."""
    values, rays = _both_halves(values, geometry) if is_half else (values, geometry)
    cut, bias, shell = cut_ends(values, span), None, np.zeros(1, np.float32)
    if cut.any():
        density = _density(values, rays, cut)
        # Lighter matter reaches further, and may well reach past the grid.
        light, far = _continued(values, rays, cut, density / DOUBT, 2 * WIDEST)
        dense = _continued(values, rays, cut, density * DOUBT, 2 * WIDEST)[0]
        bias = _image((light - dense) / 2, far).abs()
        if cut.all() and not is_half:
            shell = _shell(values, rays, density)
        values, rays = _continued(values - shell, rays, cut, density)
    is_shadow = (ndimage.uniform_filter(values, (3, 5)) > _least_matter(values, span)).any(0)
    reach = abs(rays.positions().numpy()[is_shadow]).max(initial=0)
    margin = math.floor(reach / math.hypot(1, reach / rays.source) - rays.shape[0] / 2)
    shape = (rays.shape[0] + 2 * int(np.clip(margin, 0, rays.shape[0] * (WIDEST - 1) / 2)),) * 2
    guess = _image(values, replace(rays, shape=shape))
    return Extent(replace(geometry, shape=shape), guess, bias, torch.from_numpy(shell))


def _shell(values: Array, geometry: Geometry, density: float) -> Array:
    """Return the shadow (detectors,) of the ring of matter that surrounds the view from afar.

    No data tell where that lies, so in a grid it would drift inwards and raise all that is in view.
    """
    rays = _distances(geometry)
    heights = np.quantile(values[:, [0, -1]], 0.1, 0).clip(0)
    inner = SHELL * rays.max()
    outer = max(inner, np.hypot(heights / 2 / density, rays[[0, -1]]).min())
    chords = 2 * np.sqrt(np.array([[outer], [inner]]) ** 2 - rays**2)
    return np.asarray(density * (chords[0] - chords[1]), np.float32)


def _distances(geometry: Geometry) -> Array:
    """Return how far (detectors,) each ray passes from the axis."""
    positions = abs(geometry.positions().numpy())
    return np.asarray(positions / np.hypot(1, positions / geometry.source))


def _both_halves(values: Array, geometry: Geometry) -> tuple[Array, Geometry]:
    """Fill in the side that each view lacks, from the rays that run its lines the other way."""
    lacking, side = math.floor(2 * abs(geometry.offset)), int(np.sign(geometry.offset))
    rays = replace(
        geometry,
        detectors=geometry.detectors + lacking,
        offset=geometry.offset - side * lacking / 2,
    )
    seen, whole = geometry.positions().numpy(), rays.positions().numpy()
    opposite = np.stack([np.interp(-whole, seen, view) for view in values])
    angles = np.array(rays.angles)
    for column, turn in zip(opposite.T, math.pi - 2 * np.arctan(whole / rays.source), strict=True):
        column[:] = np.interp(angles + turn, angles, column, period=math.tau)
    measured = np.pad(values, ((0, 0), (0, lacking) if side > 0 else (lacking, 0)))
    # One fades into the other over the overlap, or any step between them would draw a ring.
    share = (side * whole / max(abs(seen[[0, -1]]).min(), 1e-6)).clip(0, 1)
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
    """Measure the density of the matter at the rim of the view, which depends on that beyond."""
    positions = geometry.positions().numpy()
    zoom = 24 / abs(positions).max()  # A small image, from few rays, is enough.
    is_kept = np.arange(len(values)) % -(-len(values) // 90) == 0
    coarse = np.linspace(positions[0], positions[-1], 48)
    smooth = ndimage.gaussian_filter1d(values[is_kept], len(positions) / 96, mode="nearest")
    smooth = np.stack([np.interp(coarse, positions, view) for view in smooth]).astype(np.float32)
    spacing = coarse[1] - coarse[0]
    rays = {"detectors": 48, "spacing": spacing * zoom, "offset": -coarse.mean() / spacing}
    small = replace(
        geometry.of_views(is_kept), shape=(48, 48), source=geometry.source * zoom, **rays
    )
    radii = np.hypot(*np.ogrid[-23.5:24, -23.5:24])
    inside, density = small.field_of_view().numpy(), abs(values).mean() / 48
    rim = inside & (radii > RIM * radii[inside].max())
    for _ in range(16):
        seen = _image(*_continued(smooth, small, cut, density, 8)).numpy()[rim].clip(0)
        density = max(float(seen @ seen / (seen.sum() + 1e-30)), density / 4)
    return float(density * zoom)


def _image(values: Array, geometry: Geometry) -> Tensor:
    """Return the FBP image, with zeros where the detector does not reach."""
    return fbp(torch.from_numpy(values), geometry) * geometry.field_of_view()
