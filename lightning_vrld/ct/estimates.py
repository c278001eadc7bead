"""Estimate the noise level of a sinogram."""

import numpy as np

from lightning_vrld.core.slices import Array


def noise_level(values: Array, ray_weights: Array | None = None) -> float:
    """Estimate the noise of `ray_weights * values` (views, detectors) by its roughness."""
    # Elements two apart: a scintillator's blur ties neighbours together and would hide noise.
    curvature = values[:, 4:] - 2 * values[:, 2:-2] + values[:, :-4]
    curvature = curvature if ray_weights is None else curvature * ray_weights[:, 2:-2]
    informative = np.abs(curvature[curvature != 0])  # Air may have been clipped to zero.
    return float(np.median(informative)) / 0.6745 / 6**0.5 if informative.size else 0.0


def noise_bound(values: Array, ray_weights: Array, angles: Array) -> float:
    """Bound the noise of `ray_weights * values` (views, detectors), from how well the views agree.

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
    spreads = np.where(ray_weights > 0, ray_weights, 1).clip(1e-3) ** -2.0 @ weights**2
    return float(np.sqrt(np.sum((moments - waves @ fit) ** 2 / spreads) / (4 * (views - rank))))
