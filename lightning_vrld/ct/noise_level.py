"""Settle a measured sinogram's noise level, and calm an FBP image that the noise swamps."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.air import Air
from lightning_vrld.ct.estimates import noise_bound, noise_level
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.priors.protocol import peak

MODEL_ERROR = 0.005
"""Scatter, beam hardening, rings and pixels, as a share of the sinogram's root mean square."""
RUN = 8
"""The elements over which shared noise is summed."""
CALM = 0.1
"""The most noise in a first guess, as a share of its peak."""


class Noise(NamedTuple):
    """The level for the likelihood, that of coarse detail, and how they were found, in words."""

    level: float
    coarse: float
    assumed: tuple[str, ...] = ()


def noise_of(values: Array, ray_weights: Array, geometry: Geometry, air: Air) -> Noise:
    """Estimate the noise of `ray_weights * values`."""
    mismatch = MODEL_ERROR * float(np.sqrt(np.mean((ray_weights * values) ** 2)))
    rough = math.hypot(noise_level(values, ray_weights), mismatch)
    bound = math.hypot(noise_bound(values, ray_weights, np.array(geometry.angles)), mismatch)
    shared = math.hypot(_in_air(values, ray_weights, air), mismatch)
    # Faint matter can pass for noisy air, but it does not make the views disagree.
    if min(shared, bound) > 1.3 * rough:
        # One level must stand for noise that is strong in coarse detail and weak in fine.
        said = "the noise level was raised, as in the air neighbouring elements share their noise"
        return Noise(math.sqrt(shared * rough), shared, (said,))
    if not bound < rough / 2:
        return Noise(rough, rough)
    # Fine detail on a coarse detector has passed for noise. Pixels do miss a share of it.
    bound = max(bound, 0.3 * rough)
    return Noise(bound, bound, ("the noise level is from how well the views agree",))


def _in_air(values: Array, ray_weights: Array, air: Air) -> float:
    """Return the white noise that would make sums over a few elements as noisy as they are.

    Noise that a scintillator has blurred looks smooth, and the prior would take it for detail.
    """
    levels = []
    for is_air, side in zip(air.is_air.T, (1, -1), strict=True):
        air_rays, weights = values[is_air, ::side], ray_weights[is_air, ::side]
        width = _clear_columns(air_rays) if is_air.mean() > 0.5 else 0
        if (run := min(RUN, width // 2)) > 1 and len(air_rays) * (width // run - 1) >= 30:
            air_rays, weights = air_rays[:, : width // run * run], weights[:, : width // run * run]
            sums = (
                ((air_rays - np.median(air_rays, 0)) * weights)
                .reshape(len(air_rays), -1, run)
                .sum(-1)
            )
            shares = weights.reshape(len(air_rays), -1, run).sum(-1).clip(1e-6)
            steps = np.diff(sums / shares) * np.minimum(shares[:, 1:], shares[:, :-1])
            levels.append(float(np.median(abs(steps))) / 0.6745 / (2 * run) ** 0.5)
    return min(levels, default=0.0)


def _clear_columns(values: Array) -> int:
    """Count the first columns, up to where the object begins to pass through them."""
    rises = values[:, : values.shape[1] // 4] - np.median(values[:, :3])
    highs = np.quantile(ndimage.uniform_filter1d(rises, 3, 1), 0.9, 0)
    return int(np.argmax(np.append(highs > 2 * abs(highs[:3]).max(initial=0), True)))


def calmed(guess: Tensor, noise_std: float, geometry: Geometry) -> Tensor | None:
    """Blur an FBP image (H, W) until its noise is `CALM` of its peak. None if it needs no blur.

    What a blur leaves is coarse, so `noise_std` is that of coarse detail.
    """
    image, width = guess, 0.25
    while width < min(guess.shape) / 32:
        # The ramp filter's noise under a Gaussian of this width, with that of the interpolation.
        blur = math.hypot(width, 0.5 * geometry.spacing)
        rays = len(geometry.angles) / max(geometry.spacing, 1)
        if noise_std / math.sqrt(16 * math.sqrt(math.pi) * blur**3 * rays) <= CALM * peak(
            image, 0.995
        ):
            break
        width *= 1.5
        image = torch.from_numpy(ndimage.gaussian_filter(guess.numpy(), width))
    return None if image is guess else image
