"""Fit a coarse image and smooth coil maps together, where the centre of k-space has gaps.

This is nonlinear inversion (Uecker et al. 2008): Gauss-Newton steps under a penalty that fades.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_vrld.core.solvers import LinearMap, conjugate_gradient
from lightning_vrld.mri.trajectory import Trajectory

STEPS = 12
SETTLED = 0.9
"""Readouts are compared with the image once it leaves less than this share of their power."""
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
    images = torch.mul(*invert(samples, coarse)[:2])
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


class PerReadout(NamedTuple):
    """Real unknowns that each readout has to itself, and whose means over the readouts are zero.

    Args:
        numbers: The readout (points,) of each sample, counted from 0.
        start: The values (unknowns, readouts) that the fit starts from, and is drawn to.
        effects: What a value of 1 adds (unknowns, coils, points) to the samples.
        radians: The phase (unknowns, points) that it then takes from them.
    """

    numbers: Tensor
    start: Tensor
    effects: Tensor
    radians: Tensor

    def undone(self, samples: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return samples without the start and further values, and how fast each lowers them."""
        values = (self.start + values)[:, self.numbers]
        samples = samples * torch.exp(1j * (self.radians * values).sum(0))
        slopes = self.effects - 1j * self.radians[:, None] * samples
        return samples - (self.effects * values[:, None]).sum(0), slopes


class Inversion(NamedTuple):
    """An image (H, W), its maps (coils, H, W), values (unknowns, readouts), and the misfit."""

    image: Tensor
    maps: Tensor
    values: Tensor
    misfit: float


def invert(samples: Tensor, trajectory: Trajectory, each: PerReadout | None = None) -> Inversion:
    """Explain samples (coils, points) by one image times smooth maps."""
    shape, coils, forward = trajectory.shape, len(samples), trajectory.nufft.forward
    rows, columns = map(_cosines, shape)
    order = torch.arange(TERMS).square()
    smooth = (1 + (order[:, None] + order) / 100) ** -8

    def power(values: Tensor) -> Tensor:
        return (values.abs().square() / trajectory.density).sum((-2, -1))

    scale = 100 / max(float(power(samples).sqrt()), 1e-20)
    zeros = units = torch.zeros(0, 1)
    if each:  # These units give a readout's unknowns about the curvature of the others.
        zeros = torch.zeros_like(each.start)
        sizes = power(scale * each.undone(samples, zeros)[1])
        units = (2 * zeros.shape[1] / (sizes[:, None] + 1)).sqrt()
    lengths = [shape[0] * shape[1], coils * TERMS**2, zeros.numel()]

    def centred(values: Tensor) -> Tensor:
        return (values - values.mean(1, keepdim=True)) * units

    def unpack(state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        image, terms, values = state.split(lengths)
        maps = rows @ (terms.view(coils, TERMS, TERMS) * smooth) @ columns.T
        return image.view(shape), maps, centred(values.real.view_as(zeros))

    def linearised(state: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        image, maps, values = unpack(state)
        data, slopes = each.undone(samples, values) if each else (samples, zeros)
        return scale * data - forward(image * maps), (image, maps, scale * slopes)

    def back(residual: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        (image, maps, slopes), images, values = at, trajectory.gridded(residual), zeros
        terms = rows.T @ (images * image.conj()) @ columns * smooth
        if each:
            products = (slopes * residual.conj()).sum(1).real / trajectory.density
            values = centred(zeros.index_add(1, each.numbers, products))
        return torch.cat([one.flatten() for one in ((images * maps.conj()).sum(0), terms, values)])

    def normal(at: tuple[Tensor, ...], penalty: float, change: Tensor) -> Tensor:
        (image, maps, slopes), (of_image, of_maps, of_values) = at, unpack(change)
        moved = forward(of_image * maps + image * of_maps)
        if each:
            moved += (slopes * of_values[:, None, each.numbers]).sum(0)
        return back(moved, at) + penalty * change

    start = state = torch.cat([torch.ones(lengths[0]), torch.zeros(sum(lengths[1:]))]) + 0j
    for step in range(STEPS):
        penalty, (residual, at) = 0.44**step, linearised(state)
        if power(residual) > SETTLED * 100**2:
            at = (*at[:2], 0 * at[2])
        descent = back(residual, at) + penalty * (start - state)
        state = state + _solve(partial(normal, at, penalty), descent)
    image, maps, values = unpack(state)
    values = each.start + values if each else values
    return Inversion(image / scale, maps, values, float(power(linearised(state)[0])) / scale**2)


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
