"""Estimate the rotation centre and the noise level from a sinogram."""

import numpy as np
from scipy import ndimage

from lightning_vrld.readers.reader import Array


def find_centre(values: Array, angles: Array) -> float:
    """Return the column of the rotation axis in parallel-beam data (views, detectors).

    An object's centre of mass traces c + a cos + b sin. That fails if the object overflows the
    detector, so then the two views that are most nearly opposite are matched instead.
    """
    detectors = values.shape[1]
    values = ndimage.median_filter(values, (1, 3)).astype(float)
    edges, top = values[:, [0, -1]], np.quantile(values, 0.99)
    if np.quantile(edges, 0.9) > 0.15 * top or top <= 0:
        return _match_opposite_views(values, angles)
    # Air is not quite zero, and its weight would pull the centre towards the middle.
    mass = np.where(values > 0.05 * top, values, 0) + 1e-12
    traced = mass @ np.arange(detectors) / mass.sum(1)
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    middle = (detectors - 1) / 2
    return float(middle + np.linalg.lstsq(basis, traced - middle, rcond=1e-3)[0][0])


def _match_opposite_views(values: Array, angles: Array) -> float:
    apart = np.cos(angles[:, None] - angles)
    first, second = np.unravel_index(apart.argmin(), apart.shape)
    detectors = values.shape[1]
    columns, middle = np.arange(detectors), (detectors - 1) / 2
    if apart[first, second] > np.cos(np.radians(165)):
        return middle

    def mismatch(centre: float) -> float:
        mirrored = np.interp(2 * centre - columns, columns, values[second], np.nan, np.nan)
        return float(np.nanvar(values[first] - mirrored))

    return float(
        min(middle + np.arange(-(detectors // 4), detectors // 4 + 0.1, 0.25), key=mismatch)
    )


def noise_level(values: Array, gains: Array | None = None) -> float:
    """Estimate the noise of `gains * values` (views, detectors), from each view's roughness."""
    # Elements two apart: a scintillator's blur ties neighbours together and would hide noise.
    curvature = values[:, 4:] - 2 * values[:, 2:-2] + values[:, :-4]
    curvature = curvature if gains is None else curvature * gains[:, 2:-2]
    informative = np.abs(curvature[curvature != 0])  # Air may have been clipped to zero.
    return float(np.median(informative)) / 0.6745 / 6**0.5 if informative.size else 0.0


def noise_bound(values: Array, gains: Array, angles: Array) -> float:
    """Bound the noise of `gains * values` (views, detectors), from how well the views agree.

    However rough an object is, its views' low moments follow a few harmonics of the angle (the
    Helgason-Ludwig conditions). The rest is noise, or a fault that only raises the bound.
    """
    views, detectors = values.shape
    harmonics = min(8, views // 4)
    if harmonics < 3 or detectors < 4:  # Too few to tell the harmonics from the rest.
        return np.inf
    weights = np.linalg.qr(np.vander(np.linspace(-1, 1, detectors), 4, increasing=True))[0]
    phases = np.outer(angles, np.arange(harmonics + 1))
    waves, moments = np.hstack([np.cos(phases), np.sin(phases[:, 1:])]), values @ weights
    fit, _, rank, _ = np.linalg.lstsq(waves, moments)
    # A ray with no weight has been filled in from its neighbours, and is no noisier than they are.
    spreads = np.where(gains > 0, gains, 1).clip(1e-3) ** -2.0 @ weights**2
    return float(np.sqrt(np.sum((moments - waves @ fit) ** 2 / spreads) / (4 * (views - rank))))
