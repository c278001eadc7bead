"""Fit a coarse image and smooth coil maps together, where the centre of k-space has gaps.

This is nonlinear inversion (Uecker et al. 2008): Gauss-Newton steps under a penalty that fades.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lightning_vrld.core.solvers import LinearMap, conjugate_gradient
from lightning_vrld.mri.trajectory import Trajectory

STEPS = 14
TERMS = 16
"""Cosines along each axis of a map."""


@dataclass(frozen=True)
class CoarseFit:
    """What the middle of k-space shows.

    Args:
        images: Each coil's image (coils, h, w), which spans the whole field.
        used: Which of all points (points,) were fitted.
        misfit: The mean square residual (used points,) of each real component.
        shared: The share of the residual that neighbouring samples have in common.
    """

    images: Tensor
    used: Tensor
    misfit: Tensor
    shared: float


def fit_centre(samples: Tensor, trajectory: Trajectory, reach: tuple[float, ...]) -> CoarseFit:
    """Fit the samples (coils, points) within so many cycles of the centre, along each axis."""
    used = (trajectory.positions / torch.tensor(reach)).norm(dim=1) <= 1
    shape = tuple(
        min(side, 2 * round(cycles) + 2)
        for side, cycles in zip(trajectory.shape, reach, strict=True)
    )
    samples, coarse = samples[:, used], Trajectory(trajectory.positions[used], shape)
    images = _invert(samples, coarse)
    residual = samples - coarse.nufft.forward(images)
    # What one image and its maps cannot explain goes back in, for ESPIRiT to judge.
    images, misfit = images + coarse.gridded(residual), residual.abs().square().mean(0) / 2
    return CoarseFit(images, used, misfit, _shared(residual, coarse))


def _shared(residual: Tensor, trajectory: Trajectory) -> float:
    """Measure how much of a residual (coils, points) is an image's spectrum, and so not white.

    Of white noise, no image explains more than one sample in each cell of k-space.
    """
    unexplained = residual
    for _ in range(4):
        unexplained = unexplained - trajectory.nufft.forward(trajectory.gridded(unexplained))
    # Further in, the errors that grow with the signal outweigh the noise.
    density, radius = trajectory.density, trajectory.radius
    crowded = (density > 1.5) & (radius < 0.4)
    crowded &= radius >= radius[crowded].median() if crowded.any() else False
    white = (unexplained.abs().square() / (1 - 1 / density))[:, crowded].sum()
    return float((1 - white / residual[:, crowded].abs().square().sum()).nan_to_num().clamp(0, 1))


def _invert(samples: Tensor, trajectory: Trajectory) -> Tensor:
    """Return coil images (coils, H, W) that are one image times smooth maps."""
    shape, coils, forward = trajectory.shape, len(samples), trajectory.nufft.forward
    rows, columns = map(_cosines, shape)
    order = torch.arange(TERMS).square()
    smooth = (1 + (order[:, None] + order) / 100) ** -8
    scale = 100 / max(float((samples.abs().square() / trajectory.density).sum().sqrt()), 1e-20)
    pixels = shape[0] * shape[1]

    def unpack(state: Tensor) -> tuple[Tensor, Tensor]:
        terms = state[pixels:].view(coils, TERMS, TERMS)
        return state[:pixels].view(shape), rows @ (terms * smooth) @ columns.T

    def back(residual: Tensor, image: Tensor, maps: Tensor) -> Tensor:
        images = trajectory.gridded(residual)
        terms = rows.T @ (images * image.conj()) @ columns * smooth
        return torch.cat([(images * maps.conj()).sum(0).flatten(), terms.flatten()])

    def normal(image: Tensor, maps: Tensor, penalty: float, change: Tensor) -> Tensor:
        of_image, of_maps = unpack(change)
        return back(forward(of_image * maps + image * of_maps), image, maps) + penalty * change

    state = torch.cat([torch.ones(pixels), torch.zeros(coils * TERMS**2)]) + 0j
    for step in range(STEPS):
        penalty, (image, maps) = 0.5**step, unpack(state)
        descent = back(scale * samples - forward(image * maps), image, maps) - penalty * state
        state = state + _solve(partial(normal, image, maps, penalty), descent)
    return torch.mul(*unpack(state)) / scale


def _solve(normal: LinearMap, right: Tensor) -> Tensor:
    """Solve a complex system as the real one of its two parts."""

    def of_parts(parts: Tensor) -> Tensor:
        return torch.view_as_real(normal(torch.view_as_complex(parts[0])))[None]

    parts = conjugate_gradient(of_parts, torch.view_as_real(right)[None], steps=20)
    return torch.view_as_complex(parts[0])


def _cosines(side: int) -> Tensor:
    """Return waves (side, TERMS) of norm one, which need not match at the two ends."""
    waves = torch.cos(torch.pi * (torch.arange(side)[:, None] + 0.5) / side * torch.arange(TERMS))
    unit: Tensor = waves / waves.norm(dim=0).clamp(min=1) + 0j
    return unit
