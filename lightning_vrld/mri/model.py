"""How an MRI scan becomes a problem and a solution an image, and which k-space it can spare."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core import Operator, Problem, Scan, Storage
from lightning_vrld.core.fits import Fit
from lightning_vrld.core.grids import centre_crop, has_gaps
from lightning_vrld.core.likelihood import UnknownNoise
from lightning_vrld.core.operator import Weight
from lightning_vrld.core.problem import EVERY, Holdout, spread_out
from lightning_vrld.mri import coils
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.encoding import MultiCoil, fold
from lightning_vrld.mri.imaginary import RealPart
from lightning_vrld.mri.lines import Lines, are_lines
from lightning_vrld.mri.shifting import Shifting, Shifts, shifts_fit
from lightning_vrld.mri.trajectory import NonCartesian, Trajectory
from lightning_vrld.priors.protocol import Prior
from lightning_vrld.sampling.contracts import Denoiser, Parameters

MOST_NOISE = 1.5
"""A residual that is further above the first estimate of the noise is misfit."""


@dataclass(frozen=True, kw_only=True)
class CoilScan(Scan):
    """K-space (coils, points).

    Args:
        maps: Coil sensitivities (coils, H, W), or two sets of them side by side.
        phase: The smooth phase (H, W), of modulus one, that has been folded into the maps.
        imaginary: Extends a magnitude prior to complex images. Unset: the image is real.
        floor: The level that noise gives empty space in a root sum of squares of the coils.
        eigenvalue_weight: With two sets, how far each pixel of their images counts.
        data_consistency: Give each image back what the measured points hold and the model does not,
            as a full scan would show it.
        steady_floor: Keep the floor, whatever the noise level is refitted to.
    """

    maps: Tensor
    phase: Tensor | None = None
    imaginary: Callable[[Denoiser], Denoiser] | None = None
    floor: float = 0.0
    eigenvalue_weight: Tensor | None = None
    data_consistency: bool = False
    steady_floor: bool = False

    @abstractmethod
    def _gridding(self) -> tuple[tuple[int, ...], Weight]:
        """Return the (H, W) of one set of maps, and the weight of a sample in the first guess."""

    @abstractmethod
    def _spare(self) -> tuple[Tensor, Tensor, str]:
        """Return the points (points,) to leave out, each point's radius, and the first in words."""

    def holdout(self, problem: Problem) -> Holdout | None:
        """Leave the same points out of every coil, and start from the image of the others."""
        left_out, radii, words = self._spare()
        if not left_out.any():
            return None
        empty = torch.zeros_like(problem.guess) + problem.origin
        holdout = Holdout(left_out[None], empty, radii, words)
        return replace(holdout, guess=self._with_measured(holdout.applied(problem), empty[None])[0])

    def suited(
        self, denoiser: Denoiser, prior: Prior, energy: float | None
    ) -> tuple[Scan, Denoiser]:
        """Compress the coils, and leave the phase to whichever of the maps and prior knows it."""
        maps, y, guess = self.maps, self.y, self.guess
        if energy is not None:
            compression = coils.balanced(coils.principal_coils(maps, energy))
            maps, y = coils.mix(compression, maps), coils.mix(compression, y)
        # A second image starts empty.
        guess = F.pad(guess, (0, maps.shape[2] - guess.shape[1], 0, maps.shape[1] - len(guess)))
        if prior.relative_phase:
            denoiser = denoiser if self.imaginary else RealPart(denoiser)
        elif prior.channels == 2 and self.phase is not None:
            maps, guess = maps * self.phase.conj(), guess * self.phase
        elif prior.channels == 1 and self.imaginary:
            denoiser = self.imaginary(denoiser)
        return replace(self, maps=maps, y=y, guess=guess), denoiser

    def output_noise(self, residual: float) -> float | Tensor:
        """Add the noise level of a full scan, if the output stands for one."""
        level = self.noise_std * (min(residual, MOST_NOISE) if self.refit_noise else 1)
        noise, bias = level * self.unit * self.data_consistency, super().output_noise(residual)
        return (
            bias.double().hypot(torch.tensor(noise).double()) if isinstance(bias, Tensor) else noise
        )

    def _magnitude(self, problem: Problem, x: Tensor) -> Tensor:
        if x.shape[1] == 1:
            return problem.unscaled(x)[:, 0]
        image = problem.unscaled(self._with_measured(problem, x) if self.data_consistency else x)
        # The noise of the measured points is then in the image, and leaves the floor.
        shape, weight = self._gridding()
        share = float((torch.ones(self.y.shape[1]) * weight).square().sum()) / math.prod(shape)
        kept = self.noise_std**2 * share * self.data_consistency
        power, floor = image.square().sum(1), x.new_full((1,), max(self.floor**2 - kept, 0) ** 0.5)
        if self.eigenvalue_weight is not None:
            power = fold(power * self.eigenvalue_weight.to(power).square(), shape)
        if isinstance(problem.likelihood, UnknownNoise) and not self.steady_floor:
            floor = floor * self.residuals(problem, x).clamp(max=MOST_NOISE)
        magnitude = (power + floor.view(-1, 1, 1).square()).sqrt()
        return (
            magnitude
            if self.support is None
            else magnitude * fold(self.support, shape).to(x.device)
        )

    def complex_images(self, problem: Problem, x: Tensor) -> Tensor:
        """Give back the smooth phase that was folded into the maps. Of two sets, add the images."""
        assert self.phase is not None
        # A baseline is a bare magnitude, whose fine phase is still in the residual.
        if self.data_consistency or not x[:, 1].any():
            x = self._with_measured(problem, x)
        images = torch.complex(*problem.unscaled(x).unbind(1)).cpu()
        # A prior whose empty space is 0 has learnt the smooth phase, and was left to draw it.
        images = images * self.phase if torch.as_tensor(problem.origin).any() else images
        for weight in (self.eigenvalue_weight, self.support):
            images = images if weight is None else images * weight
        return centre_crop(fold(images, self._gridding()[0]), self.crop or images.shape[1:])

    def _with_measured(self, problem: Problem, x: Tensor) -> Tensor:
        """Add the zero-filled or gridded image of their residual to positions (chains, 2, H, W)."""
        operator, weight = problem.likelihood.operator, self._gridding()[1]
        weight = weight.to(x) if isinstance(weight, Tensor) else weight
        misfit = operator.normal(x, operator.everything, weight, problem.likelihood.y)
        # Whitened maps are not of norm one.
        return x - misfit / coils.coil_power(self.maps).clamp(min=1).to(x)


@dataclass(frozen=True, kw_only=True)
class MriScan(CoilScan):
    """A scan of the points of a grid that `mask` (H, W) marks, and any `shifts` of its lines."""

    mask: Tensor
    shifts: Shifts | None = None

    def refitting(self, operator: Operator, gain: float, origin: Tensor) -> Operator:
        """Refit the shifts."""
        if not self.shifts:
            return operator
        assert isinstance(operator, Lines)
        return Shifting(
            operator, self.shifts, operator.forward(origin.expand(1, *operator.shape))[0]
        )

    def refitted(self, parameters: Parameters) -> tuple[Fit, ...]:
        """Report the shifts."""
        return (shifts_fit(parameters["shifts"]),)

    def operator(self, channels: int, device: torch.device, storage: Storage) -> MultiCoil:
        """Return the encoding of real or of complex images."""
        kind = Lines if self.shifts or are_lines(self.mask) else MultiCoil
        return kind(storage.keep(self.maps), self.mask, 2 if self.imaginary else channels, device)

    def _gridding(self) -> tuple[tuple[int, ...], Weight]:
        return self.mask.shape, 1.0

    def _spare(self) -> tuple[Tensor, Tensor, str]:
        left_out, words = of_grid(self.mask)
        rows, columns = (torch.fft.fftfreq(side) for side in self.mask.shape)
        points = torch.fft.ifftshift(self.mask)  # In the operator's order.
        return torch.fft.ifftshift(left_out)[points], rows[:, None].hypot(columns)[points], words


@dataclass(frozen=True, kw_only=True)
class NonCartesianScan(CoilScan):
    """A scan along a `trajectory`, with the number (points,) of each sample's readout.

    `NonCartesian` explains its other fields.
    """

    trajectory: Trajectory
    readouts: Tensor
    data_weights: Tensor
    independence: float

    def operator(self, channels: int, device: torch.device, storage: Storage) -> NonCartesian:
        """Return the encoding of complex images."""
        maps = storage.keep(self.maps)
        return NonCartesian(maps, self.trajectory, 2, device, self.data_weights, self.independence)

    def _gridding(self) -> tuple[tuple[int, ...], Weight]:
        return self.trajectory.shape, 1 / self.trajectory.density

    def _spare(self) -> tuple[Tensor, Tensor, str]:
        left_out, words = of_trajectory(self.trajectory, self.readouts)
        return left_out, self.trajectory.radius, words


SECTORS = 48
"""A pattern with no lines is cut into so many spokes. A lone point is too easy to predict."""
STRETCHES = 48
"""A scan of too few readouts to spare one is cut into so many stretches."""


def of_grid(mask: Tensor) -> tuple[Tensor, str]:
    """Mark (H, W) whole lines of the measured points, or else thin sectors, and say how many."""
    rows, columns = mask.any(1), mask.any(0)
    if torch.equal(mask, rows[:, None] & columns):
        if not has_gaps(rows):
            lines = _lines(columns)
            return mask & lines, f"{int(lines.sum())} of {int(columns.sum())} lines"
        if not has_gaps(columns):
            left_out, words = of_grid(mask.T)
            return left_out.T, words
    down, right = torch.meshgrid(*(torch.arange(n) - n // 2 for n in mask.shape), indexing="ij")
    reach = max(calibration_width(mask, min(mask.shape) // 4) / 2, min(8, min(mask.shape) / 4))
    angles = torch.atan2(down / mask.shape[0], right / mask.shape[1]) % torch.pi
    sectors = (angles * SECTORS / torch.pi - 0.5).floor() % SECTORS
    is_outer = mask & (torch.maximum(down.abs(), right.abs()) > reach)
    # A few spokes leave most sectors empty, so only those with points are counted.
    filled, numbers = sectors[is_outer].unique(return_inverse=True)
    left_out = torch.zeros_like(mask).masked_scatter_(is_outer, spread_out(len(filled))[numbers])
    return left_out, f"{int(left_out.sum())} of {int(mask.sum())} points"


def _lines(measured: Tensor) -> Tensor:
    """Mark (lines,) some of those that are measured, at all distances from the middle."""
    offsets = torch.arange(len(measured)) - len(measured) // 2
    gaps_passed = (~measured).cumsum(0)
    is_outer = measured & (gaps_passed != gaps_passed[len(measured) // 2])
    if is_outer.sum() < 2:  # A full scan.
        is_outer = measured & (offsets.abs() > measured.sum() / 8)
    outer = is_outer.nonzero()[:, 0]
    outer = outer[(offsets[outer] + 0.25).abs().argsort()]
    return torch.zeros_like(measured).index_fill_(0, outer[spread_out(len(outer))], True)


def of_trajectory(trajectory: Trajectory, readouts: Tensor) -> tuple[Tensor, str]:
    """Mark (points,) the outer parts of some readouts (points,), and say how many."""
    numbers, kind = readouts.unique(return_inverse=True)[1], "readouts"
    if numbers.max() + 1 < EVERY:
        numbers = torch.arange(len(numbers)) * STRETCHES // len(numbers)
        kind = "stretches of the readouts"
    chosen = spread_out(int(numbers.max()) + 1)
    is_outer = trajectory.positions.norm(dim=1) > min(12, min(trajectory.shape) / 4)
    return chosen[numbers] & is_outer, f"{int(chosen.sum())} of {len(chosen)} {kind}"
