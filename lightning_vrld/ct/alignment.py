"""Fit the rotation axis together with a small image, which has sharp edges and little else.

Fitted in turn, the image would take up most of the axis's error, and both would stall. So each
Gauss-Newton step also reconstructs what a shift would do to the views, and is judged by the part of
that which no image can take up (variable projection).
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.slices import Array
from lightning_vrld.core.solvers import conjugate_gradient
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.rays import coarse_elements, some_views

SMOOTHING = 0.05
"""The weight of the image's gradient where it is flat, beside that of the data."""
EDGE = 0.03
"""A step of this share of the image's peak is half free of that weight."""
HAZE = 20
"""What all views share counts only if it has more than so many half waves across the detector."""


def aligned(
    values: Array, angles: Array, source: float, column: float, is_cut: bool
) -> tuple[float, float]:
    """Improve on a column for the axis, and return it with its standard error.

    The other arguments are those of `find_axis`.
    """
    detectors = values.shape[1]
    # To move the axis and the image at once changes a half turn little, so the fit leaves that out.
    slopes, ways = np.gradient(values, axis=1), np.c_[-np.sin(angles), np.cos(angles)]
    sizes = np.linalg.norm(slopes, axis=1)
    drift = np.linalg.lstsq(ways * sizes[:, None], sizes)[0]
    both, start = np.stack([values, slopes * (1 - ways @ drift)[:, None]]), column
    images, error = torch.zeros(2, 1, 1, 1), math.inf
    # Finer grids cost more, so they are for wide detectors, and for truncated views that need them.
    finest = max(64, detectors // 3, min(detectors, 128) * is_cut)
    for count in (count for count in (32, 64, 128, 256) if count <= finest):
        merging, kept = coarse_elements(detectors, count, 0.5), some_views(len(angles), count)
        width, ends = detectors / len(merging), slice(1, -1) if is_cut else slice(None)
        data = torch.from_numpy(both[:, kept] @ merging[ends].T).float()
        side = 2 * round(len(merging) * (0.8 if is_cut else 0.53))
        images = F.interpolate(images, (side, side), mode="bilinear") * images.shape[-1] / side
        rays = Geometry((side, side), tuple(angles[kept]), data.shape[-1], source=source / width)
        step = 0.0
        for _ in range(10 if count == 32 else 4):
            offset, pivot = column - (detectors - 1) / 2, drift * (column - start)
            placed = replace(rays, offset=offset / width, axis=tuple(pivot / width))
            images, costs = _reconstructed(CompiledProjector(placed), data, images)
            # Far from the axis, the image's edges hold the steps back.
            haste = 2 if count == 32 and step * costs[0, 1] < 0 else 1
            step = float(np.clip(-haste * costs[0, 1] / costs[1, 1], -2 * width, 2 * width))
            # The misfit is not white, and errors come out three times as large as if it were.
            error = 3 * math.sqrt(costs[0, 0] / costs[1, 1] / data[0].numel())
            column, images[0] = column + step, images[0] + step * images[1]
            if not 0 < column < detectors - 1:
                return start, math.inf
            if abs(step) < 0.01 * width:
                break
    return column, error


def _reconstructed(projector: CompiledProjector, data: Tensor, x: Tensor) -> tuple[Tensor, Array]:
    """Improve images (2, 1, H, W) of data (2, views, detectors), keeping the first one's edges.

    Also return the cost that is left, as a quadratic form (2, 2) in any mix of the two.
    """
    weigh = partial(_weighed, *_weights(data.shape[1], data.shape[2], x.shape[-1]))
    edge = (EDGE * x[0].quantile(0.99)).square() + 1e-30
    flatness = edge / (edge + _gradient(x[:1]).square().sum(0)) if x.any() else 0.1

    def roughness(images: Tensor) -> Tensor:
        down, right = SMOOTHING * flatness * _gradient(images)
        return down.roll(1, 2) - down + right.roll(1, 3) - right

    def normal(images: Tensor) -> Tensor:
        return projector.adjoint(weigh(projector.forward(images))) + roughness(images)

    projector.prepare(tuple(projector._parts(projector.everything, 2)))
    x = x + conjugate_gradient(normal, projector.adjoint(weigh(data)) - normal(x), 20)
    misfit = data - projector.forward(x)
    costs = (
        weigh(misfit).flatten(1) @ misfit.flatten(1).T + roughness(x).flatten(1) @ x.flatten(1).T
    )
    return x, costs.numpy() + 1e-30 * np.eye(2)


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, 2) - x, x.roll(-1, 3) - x])


def _weights(views: int, detectors: int, side: int) -> tuple[Tensor, Tensor]:
    """Return a ramp filter (detectors, detectors), and the part of it that haze could pass."""
    orders = torch.arange(detectors)
    waves = F.normalize(torch.cos(torch.pi * (orders[:, None] + 0.5) * orders / detectors), dim=0)
    ramp = (orders / detectors / 2).clamp(1 / side, views / side / 2) * math.pi / views
    return waves * ramp @ waves.T, waves * (ramp / (1 + (orders / HAZE) ** 4)) @ waves.T


def _weighed(ramp: Tensor, haze: Tensor, residual: Tensor) -> Tensor:
    return residual @ ramp - residual.mean(1, keepdim=True) @ haze
