"""Refit the shift of each line while chains run. Their images are far sharper than SENSE's."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.fits import Fit
from lightning_vrld.core.grids import frequencies, to_images, to_kspace
from lightning_vrld.core.operator import take
from lightning_vrld.mri.coils import coil_power
from lightning_vrld.mri.lines import Lines
from lightning_vrld.sampling.contracts import Parameters, Subset

STEADY = 100.0
"""The cost, in log likelihood, of each pixel that the object moves from one line to the next."""


def shifts_fit(shifts: Tensor) -> Fit:
    """Report shifts (lines, 2)."""
    words = (
        f"shifts of up to {shifts.norm(dim=1).max():.1f} pixels between the readouts were undone"
    )
    return Fit("shifts", shifts, "pixels, down and right", words)


def slopes_of(image: Tensor) -> Tensor:
    """Return how an image (H, W) changes (2, H, W) as it moves down and right by a pixel."""
    spectrum = -2j * math.pi * to_kspace(image)
    return torch.stack([to_images(along * spectrum) for along in frequencies(image.shape)])


def changes_of(image: Tensor) -> Tensor:
    """Return how else it may change (10, H, W): in phase, in shading, by a turn or by a stretch."""
    (down, right), slopes = frequencies(image.shape), slopes_of(image)
    # Its pixels may not be square, but its field is taken to be.
    slopes = slopes * torch.tensor(image.shape).view(2, 1, 1)
    moves = [right * slopes[0] - down * slopes[1], down * slopes[0], right * slopes[1]]
    shades = [
        torch.cos(math.pi * m * (down + 0.5)) * torch.cos(math.pi * n * (right + 0.5))
        for m in range(3)
        for n in range(3 - m)
    ]
    return torch.stack([1j * image, *(image * shade for shade in shades), *moves])


def coil_slopes(maps: Tensor) -> Tensor:
    """Return (2, coils, H, W) what maps gain as they are moved back with an object, by a pixel."""
    slopes = torch.stack(torch.gradient(maps, dim=(1, 2)))
    # What all coils share of a slope cannot be told from the image's.
    shared = (maps.conj() * slopes).sum(1, keepdim=True) / coil_power(maps).clamp(min=1e-12)
    return slopes - maps * shared


def error_map(errors: list[Tensor], image: Tensor) -> Tensor:
    """Return the local size (H, W) of some errors (H, W), over an image's root mean square."""
    variance = F.avg_pool2d(coil_power(torch.stack(errors))[None], 5, 1, 2)[0]
    return (variance / image.abs().square().mean()).sqrt()


@dataclass(frozen=True)
class Shifts:
    """The shifts (lines, 2) that are undone, the lines in order of time, and the axis across."""

    first: Tensor
    order: Tensor
    axis: int


class Shifting(Lines):
    """An encoding whose parameters are each line's `shifts` (chains, lines, 2).

    Args:
        still: The plain encoding, whose measured norms this one shares.
        shifts: What is known before sampling.
        empty: The data (coils, points) of empty space, which does not move.
    """

    fits_only_data = True

    def __init__(self, still: Lines, shifts: Shifts, empty: Tensor) -> None:
        vars(self).update(vars(still))
        height, width = self.mask.shape
        rows, columns = (torch.fft.fftfreq(n, device=self.device) for n in (height, width))
        cycles = torch.stack([rows[self.points // width], columns[self.points % width]], 1)
        self._radians, self._empty = 2 * math.pi * cycles, empty
        self._lines = cycles[:, shifts.axis].unique(return_inverse=True)[1]
        self._first = shifts.first.to(self.device)
        self._steps = torch.eye(len(shifts.order))[shifts.order].diff(dim=0).to(self.device)

    def _data(self, y: Tensor, part: Subset) -> Tensor:
        data, empty = take(y, part, self.device), take(self._empty, part, self.device)
        if not self.parameters:
            return data
        further = (self.parameters["shifts"] - self._first)[:, self._lines]
        return empty + (data - empty) * torch.exp(1j * (self._radians * further).sum(-1))[:, None]

    def fit(self, x: Tensor, y: Tensor, kept: Tensor | None = None) -> Parameters:
        """Take a Gauss-Newton step, in which each line's own misfit is its noise."""
        shifts = self.parameters.get("shifts", self._first.expand(len(x), -1, -1))
        sums = x.new_zeros(3, len(x), len(self.points))
        for part, residual in self.residuals(x, y):
            image = residual + self._data(y, part) - take(self._empty, part, self.device)
            terms = (image.conj() * residual).imag, image.abs().square(), residual.abs().square()
            sums += (torch.stack(terms) * (1 if kept is None else kept[0])).sum(2)

        def by_line(values: Tensor) -> Tensor:
            total = values.new_zeros(*shifts.shape[:2], *values.shape[2:])
            return total.index_add_(1, self._lines, values)

        turns, powers, misses = sums
        variance = by_line(misses) / by_line(torch.ones_like(misses)) / self.blocks
        weights = (1 / variance.clamp(min=1e-12))[:, self._lines]
        slope = by_line((weights * turns)[..., None] * self._radians).flatten(1)
        outer = self._radians[:, :, None] * self._radians[:, None]
        curvature = by_line((weights * powers)[..., None, None] * outer)
        # Moves cost by their length, so a jump stays sharp.
        lengths = ((self._steps @ shifts).square().sum(-1) + 0.05**2).sqrt()
        smooth = self._steps.T @ (self._steps * (STEADY / lengths)[..., None])
        lines, axes = (torch.eye(n, device=self.device) for n in shifts.shape[1:])
        matrix = torch.einsum("clm,pq->clpmq", smooth + lines, axes)
        matrix = (
            (matrix + torch.einsum("clpq,lm->clpmq", curvature, lines)).flatten(3).flatten(1, 2)
        )
        step = torch.linalg.solve(matrix, slope - (smooth @ shifts).flatten(1))
        shifts = shifts + step.view_as(shifts)
        # The data allow any shift that all lines share, so each chain's image would wander off.
        pulls = (curvature @ (shifts - self._first)[..., None]).sum(1)
        shared = torch.linalg.solve(curvature.sum(1) + axes, pulls)
        return {"shifts": shifts - shared.mT}
