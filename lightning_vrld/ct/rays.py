"""The statistical weight of each ray, and the binning of elements much finer than the pixels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lightning_vrld.core.slices import Array, SinogramSlice
from lightning_vrld.ct.geometry import Geometry

DEEP = 2.0
"""Under this line integral, the rays' photon noise is too much alike for weights to help."""


def statistical_weights(raw: SinogramSlice) -> Array:
    """Return the factors (views, detectors) for the rays, whose mean square is 1.

    The root of the counts would whiten photon noise. But the model's own error does not fall with
    the counts, and chains settle slowly where all rays weigh little.
    """
    if raw.counts is None or not raw.counts.any():
        return np.ones_like(raw.values)
    weights = np.sqrt(raw.counts)
    ray_weights: Array = np.sqrt(weights / weights.mean()).astype(np.float32)
    return ray_weights


def with_counts(raw: SinogramSlice) -> SinogramSlice:
    """Give bare line integrals the counts that their noise shows, up to a factor."""
    alive = _alive(raw)
    is_known = raw.counts is not None and (raw.counts[alive] != 1).any()
    if is_known or not _is_photon_noise(raw.values, alive):
        return raw
    said = "deep rays were given less weight, as their noise grows like that of counts"
    counts = alive * np.exp(-raw.values.clip(-1, 50))
    return replace(raw, counts=counts, assumed=(*raw.assumed, said))


def without_counts(raw: SinogramSlice) -> SinogramSlice:
    """Make all rays alike, but for those that have no weight."""
    alive = _alive(raw)
    return replace(raw, counts=None if alive.all() else alive.astype(np.float32))


def _alive(raw: SinogramSlice) -> Array:
    return np.ones(raw.values.shape, bool) if raw.counts is None else raw.counts > 0


def _is_photon_noise(values: Array, alive: Array) -> bool:
    """Say whether the noise of deep line integrals v grows as exp(v / 2), as that of counts does.

    `values` (views, detectors) are in order of angle, and only those `alive` count.
    """
    curvature = values[:, 4:] - 2 * values[:, 2:-2] + values[:, :-4]
    # Neighbouring views share the object's detail and the stripes, but not the noise.
    steps = abs(np.diff(curvature, axis=0))
    counted = ndimage.minimum_filter(alive, (2, 5))[1:, 2:-2] & (steps > 0)
    depths, steps = ndimage.uniform_filter(values, (2, 5))[1:, 2:-2][counted], steps[counted]
    if not depths.size or (top := np.quantile(depths, 0.99)) < DEEP:
        return False
    bins = np.digitize(depths, np.linspace(0, top, 9)[1:-1])
    full = [in_bin for number in range(8) if (in_bin := bins == number).sum() >= 40]
    if len(full) < 5:
        return False
    x, y = np.transpose(
        [(np.median(depths[in_bin]), np.log(np.median(steps[in_bin]))) for in_bin in full]
    )
    # Any object is rougher than the air, so the growth must go on inside it too.
    return all(abs(np.polyfit(x[first:], y[first:], 1)[0] - 0.5) < 0.1 for first in (0, 2))


def binned(raw: SinogramSlice, geometry: Geometry) -> tuple[SinogramSlice, Geometry, int]:
    """Return the data and rays with elements up to a pixel wide, and how many each one merges.

    Finer elements cost time, and hold detail that no image could explain and that FBP would alias.
    """
    factor = int(1 / geometry.spacing + 1e-6)
    if factor < 2 or geometry.detectors < 8 * factor:
        return raw, geometry, 1
    detectors, left_over = divmod(geometry.detectors, factor)

    def summed(rays: Array) -> Array:
        sums: Array = rays[:, : detectors * factor].reshape(-1, detectors, factor).sum(-1)
        return sums

    alive = np.ones_like(raw.values) if raw.counts is None else (raw.counts > 0).astype(np.float32)
    values = summed(raw.values * alive) / summed(alive).clip(1)
    counts = None if raw.counts is None else summed(raw.counts)
    offset = (geometry.offset + left_over / 2) / factor
    rays = replace(geometry, detectors=detectors, spacing=geometry.spacing * factor, offset=offset)
    return replace(raw, values=values, counts=counts), rays, factor


def some_views(views: int, most: int) -> Array:
    """Choose up to `most` evenly spaced views, with the first and the last."""
    return np.linspace(0, views - 1, min(views, most)).round().astype(int)


def coarse_elements(detectors: int, most: int, blur: float) -> Array:
    """Return the weights (up to `most`, detectors) of wider elements, blurred by a share of one."""
    width = detectors / (count := min(most, detectors))
    gaps = np.arange(detectors) + 0.5 - (np.arange(count)[:, None] + 0.5) * width
    weights = np.exp(-((gaps / (blur * width)) ** 2) / 2)
    return np.asarray(weights / weights.sum(1, keepdims=True))
