"""Sharpen an image whose k-space has a phase that changes smoothly, and so agrees with itself.

Such a phase blurs the image, which gives it more edges, and more phase than its smooth one.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core.grids import frequencies, to_images, to_kspace
from lightning_vrld.core.slices import Array

STEADY = 0.002
"""The cost of each pixel that the object moves by, in the logarithm of the blur."""


def blur(image: Tensor, smooth: Tensor) -> Tensor:
    """Return the edges and the fine phase (2, H - 1, W - 1) of an image (H, W) of peak 1."""
    edges = _square(image.diff(dim=0)[:, 1:]) + _square(image.diff(dim=1)[1:])
    phase = (image * smooth.conj()).imag.square() / (_square(smooth) + 1e-8)
    return (torch.stack([edges, phase[1:, 1:]]) + 1e-4).sqrt()


def focused(image: Tensor, courses: Tensor) -> tuple[Tensor, Tensor, float]:
    """Find the motion, along some courses (W, courses) over its lines, that blurs an image (H, W).

    Returns the weights (courses, 2) of the shifts, what small rotations have added (H, W), and the
    blur that undoing both takes away, as a share of what is left.
    """
    from scipy.optimize import minimize  # Slow to import, though far less so than torch.optim.

    peak, (down, right) = image.abs().quantile(0.99).clamp(min=1e-20), frequencies(image.shape)
    kspace, radii = to_kspace(image / peak), (down * len(down)).hypot(right * len(right))
    slopes = [to_images(2j * math.pi * along * kspace) for along in (down, right)]
    turn = to_kspace(2 * (right * slopes[0] - down * slopes[1]))  # It moves the rim by a pixel.

    def blurs(weights: Tensor, reach: float) -> Tensor:
        moves = (courses @ weights).T
        ramps = torch.exp(2j * math.pi * (down * moves[0] + right * moves[1]))
        windows = torch.exp(-((radii / torch.tensor([reach, 6]).view(2, 1, 1)) ** 2))
        return blur(*to_images((kspace + turn * moves[2]) * ramps * windows)).mean((1, 2))

    def cost(flat: Array, reach: float) -> tuple[float, Array]:
        with torch.enable_grad():
            weights = torch.tensor(flat, dtype=torch.float32).view(-1, 3).requires_grad_()
            lengths = (weights.square().sum(1) + 0.05**2).sqrt()
            total = blurs(weights, reach).sum().log() + STEADY * lengths.sum()
            (slope,) = torch.autograd.grad(total, weights)
        return total.item(), slope.flatten().double().numpy()

    flat = np.zeros(3 * courses.shape[1])
    for reach in (16, 32, math.inf):  # From coarse to fine, as the phases wrap.
        flat = minimize(cost, flat, reach, "L-BFGS-B", jac=True, options={"maxfun": 15}).x
    found = torch.tensor(flat, dtype=torch.float32).view(-1, 3)
    before, after = blurs(0 * found, math.inf), blurs(found, math.inf)
    # Edges can also be saved by chance, so the phase must bear them out.
    gain = float(min(before.sum() - after.sum(), 1.5 * (before[1] - after[1])) / after.sum())
    return found[:, :2], peak * to_images(turn * (courses @ found[:, 2])), gain


def _square(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()
