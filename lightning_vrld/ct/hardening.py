"""Fit beam hardening: the curve p = v + a v² + b v³ from measured values to line integrals.

Two things show it. True line integrals agree between the views, which for a parallel beam means
that each holds the same mass. A round object's agree anyway, but its image is cupped, where matter
takes few values. The curve that makes the most of both is taken, if it is clearly better than none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.rays import coarse_elements, some_views

BLOBS = 16
"""So many across the detector make up the image that views are compared with."""
PATCHES = 15
"""An image counts as so many independent values."""
CLEAR = 4.0
"""The least gain in log likelihood."""
SLIGHT = 0.03
"""A curve that changes the deepest ray by a smaller share is left out."""


def linearised(values: Array, curve: Array) -> tuple[Array, Array]:
    """Return the line integrals of measured values, and how much steeper the curve is there."""
    polynomial, deep = np.polynomial.Polynomial([0, 1, *curve]), values.clip(0)
    integrals = values + polynomial(deep) - deep
    return integrals.astype(np.float32), polynomial.deriv()(deep).astype(np.float32)


def find_curve(slices: Sequence[tuple[Array, Geometry]]) -> tuple[float, float] | None:
    """Return (a, b) for some slices (views, detectors) of whole objects, with the air at zero."""
    top = max(float(np.quantile(values, 0.999)) for values, _ in slices)
    if top <= 0:
        return None
    evidence = [_Evidence.of(values / top, rays) for values, rays in slices]

    def cost(curve: tuple[float, float]) -> float:
        (a, b), weights = curve, np.array([1, *curve])
        # Spectra bend in like ways, so b stays near a² unless the data say otherwise.
        usual = 4 * (b - a**2) ** 2 / (0.03 + a**2)
        return usual + sum(one.cost(weights) for one in evidence) / len(evidence) ** 0.5

    best = min(((a, a**2) for a in np.linspace(0, 1, 21)), key=cost)
    for step in 0.03 * 0.7 ** np.arange(12):
        # The two terms are much alike, so moves trade one against the other too.
        moves = step * np.array([(0, 0), (1, 0), (-1, 0), (1, -0.7), (-1, 0.7), (0, 1), (0, -1)])
        best = min(((a, b) for a, b in best + moves if a >= 0 and a + 3 * b >= 0), key=cost)
    if cost((0, 0)) - cost(best) < CLEAR or sum(best) < SLIGHT:
        return None
    return best[0] / top, best[1] / top**2


@dataclass(frozen=True)
class _Evidence:
    """What one slice says of any mix of the first three powers of its values.

    Args:
        disagreement: That of the views, as a quadratic form (3, 3).
        noise: The same for the noise, which a steep curve raises.
        freedom: How many independent values the disagreement counts as.
        pixels: The images (3, pixels) inside the object.
    """

    disagreement: Array
    noise: Array
    freedom: float
    pixels: Array

    @classmethod
    def of(cls, values: Array, rays: Geometry) -> "_Evidence":
        deep = values.clip(0)
        powers = np.stack([values, deep**2, deep**3])
        slopes = np.stack([deep**0, 2 * deep, 3 * deep**2]).reshape(3, -1)
        misses = _misses(powers, rays)
        flat = misses.reshape(3, -1)
        left = np.tensordot(np.r_[1, -np.linalg.lstsq(flat[1:].T, flat[0])[0]], misses, 1)
        # Misses that follow each other, as from a drifting beam or sample, count as few.
        together = np.clip(np.sum(left[1:] * left[:-1]) / (np.sum(left**2) + 1e-30), 0, 0.9)
        freedom = 4 * len(left) * (1 - together) / (1 + together)
        floor = 1e-9 * np.sum(values**2) / values.size * left.size * np.eye(3)
        return cls(flat @ flat.T + floor, slopes @ slopes.T, freedom, _inside(powers, rays))

    def cost(self, weights: Array) -> float:
        """Return minus the log likelihood, up to a constant."""
        ratio = (weights @ self.disagreement @ weights) / (weights @ self.noise @ weights)
        entropy = 0.0
        if len(image := weights @ self.pixels) >= 100:
            counts = np.histogram(image / image.mean(), 1000, (0, 2.5))[0] / len(image)
            shares = ndimage.gaussian_filter1d(counts, 4) + 1e-12
            entropy = -shares @ np.log(shares)
        return float(self.freedom / 2 * np.log(ratio) + PATCHES * entropy)


def _misses(powers: Array, rays: Geometry) -> Array:
    """Blur sinograms (3, views, detectors), and return what no image explains of each.

    So blurred, any image is a sum of a few points, and their shadows are known in closed form.
    """
    kept, columns = some_views(len(rays.angles), 48), rays.positions().numpy()
    step, angles = 2 * abs(columns).max() / BLOBS, np.array(rays.angles)[kept, None]
    grid = step * np.arange(-BLOBS / 2 - 1, BLOBS / 2 + 2)

    def blur(places: Array) -> Array:
        return np.asarray(np.exp(-(((grid[:, None] - places) / (1.1 * step)) ** 2) / 2))

    x, y = (
        at[np.hypot(grid[:, None], grid) < grid[-1] + step / 5] for at in np.meshgrid(grid, grid)
    )
    zoom = 1 / (1 - (x * np.sin(angles) + y * np.cos(angles)) / rays.source).clip(0.1)
    shadows = (x * np.cos(angles) - y * np.sin(angles)) * zoom
    points = blur(shadows[:, None]) * (zoom * np.hypot(1, shadows / rays.source))[:, None]
    blurred = powers[:, kept] @ blur(columns).T / blur(columns).sum(1).max()
    # An axis that is a little off, and what is left of the columns' offsets, are no evidence.
    shift = np.gradient(powers[0, kept], axis=1) @ blur(columns).T
    offsets = np.tile(np.eye(len(grid)), (len(kept), 1))
    basis = np.c_[points.reshape(-1, len(x)) / 6, offsets, shift.ravel() / (shift.std() + 1e-30)]
    data = blurred.reshape(3, -1).T
    ridge = 1e-6 * len(kept) * np.eye(basis.shape[1])
    fit = basis @ np.linalg.solve(basis.T @ basis + ridge, basis.T @ data)
    return np.asarray((data - fit).T.reshape(blurred.shape))


def _inside(powers: Array, rays: Geometry) -> Array:
    """Return the pixels (3, pixels) inside the object, in small images of (3, views, detectors)."""
    kept, merging = some_views(len(rays.angles), 180), coarse_elements(rays.detectors, 64, 0.6)
    side, angles = len(merging), tuple(np.array(rays.angles)[kept])
    zoom = side / rays.detectors
    small = Geometry((side, side), angles, side, 1, rays.offset * zoom, rays.source * zoom)
    views = torch.from_numpy(powers[:, kept] @ merging.T).float()
    images = np.stack([fbp(power, small).numpy() for power in views])
    is_matter = (images[0] > 0.3 * np.quantile(images[0], 0.98)) & small.field_of_view().numpy()
    return np.asarray(images[:, ndimage.binary_erosion(is_matter, iterations=2)])
