"""Undo the object's shifts between non-Cartesian readouts, and notice motion that is no shift.

Every spoke or arm passes through the centre of k-space, which the coils sample many times over. So
NLINV can fit there, beside the image and the maps, how the object differed in each readout.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.grids import centre_of, frequencies
from lightning_vrld.mri.coil_maps import resampled
from lightning_vrld.mri.coil_noise import estimate_variance
from lightning_vrld.mri.coils import coil_power, mix, principal_coils
from lightning_vrld.mri.encoding import least_squares
from lightning_vrld.mri.nlinv import Inversion, PerReadout, invert
from lightning_vrld.mri.non_cartesian import NonCartesianKspace
from lightning_vrld.mri.shifting import changes_of, coil_slopes, error_map
from lightning_vrld.mri.trajectory import NonCartesian, Trajectory

REACH = 10
"""The cycles from the centre within which readouts are compared."""
WIDER, SIDE = 1.25, 30
"""The coarse field over the image's, as matter outside it would pass for motion, and its pixels."""
SCANNER, SHIFTS, OTHERS = slice(0, 4), slice(4, 6), slice(6, 12)
"""A readout's unknowns: its gain and its eddy currents' phase, its shift, and all other changes."""
CLEAR, LIKELY = 1.6, 1.35
"""Shifts are undone, and any motion is flagged, if the misfit is so many times larger without."""
LEAST, UNSETTLED = 0.05, 0.1
"""In pixels along the readouts: smaller shifts are left, and a larger last step is flagged."""
UNSEEN = 2.0
"""How many times that step the shifts' error is taken to be."""


class Wandering(NamedTuple):
    """Any shifts (readouts, 2), the relative error (H, W) that motion leaves, and the misfit."""

    shifts: Tensor | None = None
    doubt: Tensor | None = None
    misfit: float = math.inf


def motion_of(data: NonCartesianKspace) -> Wandering:
    """Fit more and more of each readout's unknowns, as far as the data call for them."""
    centre = _Centre(data)
    if not centre.plain.misfit > centre.of_noise():
        return Wandering()
    free = centre.freed(OTHERS.stop, centre.plain)
    if not centre.plain.misfit > LIKELY * free.misfit:
        return Wandering()
    still, shifted = (centre.freed(part.stop, free) for part in (SCANNER, SHIFTS))
    shifts, left = None, torch.zeros_like(free.values)
    if centre.gain(shifted, still) > LIKELY and centre.size(shifted.values) > LEAST:
        left[SHIFTS] = shifted.values[SHIFTS]
        if centre.gain(shifted, still) > CLEAR:
            shifted, step = centre.settled(shifted)
            shifts = shifted.values[SHIFTS].T * centre.pixel
            left[SHIFTS] = UNSEEN * step[SHIFTS] * (centre.size(step) > UNSETTLED)
    if centre.gain(free, shifted) > LIKELY:
        left[OTHERS] = free.values[OTHERS]
    doubt = centre.error(free, left) if left.any() else None
    return Wandering(shifts, doubt, shifted.misfit / centre.power)


def unshifted(data: NonCartesianKspace, shifts: Tensor) -> NonCartesianKspace:
    """Return the samples of an object that had not moved by shifts (readouts, 2)."""
    numbers = data.readouts.unique(return_inverse=True)[1]
    trajectory, moves = data.trajectory, shifts[numbers].T
    ramped = data.kspace * torch.exp(1j * (_radians(trajectory) * moves).sum(0))
    centre = _Centre(replace(data, kspace=ramped), coils=16)
    image, maps = centre.enlarged(centre.plain)
    # The ramps have moved the coils too.
    slopes = (trajectory.nufft.forward(coil_slopes(maps) * image) * moves[:, None]).sum(0)
    return replace(data, kspace=ramped - mix(centre.compression.mH, slopes))


def _radians(trajectory: Trajectory) -> Tensor:
    """Return the phase (2, points) that a pixel's shift gives each sample."""
    return 2 * math.pi * (trajectory.positions / torch.tensor(trajectory.shape)).T


def _effects(image: Tensor, maps: Tensor) -> Tensor:
    """Return what each unknown adds (12, coils, H, W) to the coils' images, beside phase ramps."""
    down, right = frequencies(image.shape)
    phases = torch.stack([3j * down * image, 3j * right * image, 1j * image, image])
    others = changes_of(image)[2:-2, None] * maps  # Off-resonance would pass for a stretch.
    return torch.cat([phases[:, None] * maps, coil_slopes(maps) * image, others])


class _Centre:
    """Some principal coils' samples near the centre of k-space, on a grid that just holds them."""

    def __init__(self, data: NonCartesianKspace, coils: int = 6) -> None:
        self.data, whole = data, data.trajectory
        self.compression = principal_coils(data.centre, 1 - 1e-9)[:coils]
        self.used = whole.positions.norm(dim=1) <= REACH
        self.samples = mix(self.compression, data.kspace[:, self.used])
        self.coarse = Trajectory(WIDER * whole.positions[self.used], (SIDE, SIDE))
        self.pixel = WIDER * torch.tensor(whole.shape) / SIDE
        self.numbers = data.readouts.unique(return_inverse=True)[1]
        self.plain = invert(self.samples, self.coarse)
        # The real numbers that a readout has measured, beyond its share of the image.
        spare = self.samples.numel() - float((1 / self.coarse.density).sum())
        self.spare = 2 * spare / len(self.numbers[self.used].unique())

    def of_noise(self) -> float:
        """Return the misfit that noise alone would leave."""
        shares = 1 / self.coarse.density
        variance = estimate_variance(self.data.kspace, self.data.coverage)
        return 2 * variance * float(shares @ (len(self.samples) - shares))

    @property
    def power(self) -> float:
        """That of the samples, weighted as a misfit is."""
        return float((coil_power(self.samples) / self.coarse.density).sum())

    def gain(self, fit: Inversion, simpler: Inversion) -> float:
        """Return how many times better a fit is, beyond the misfit that any unknowns take up."""
        left, more = (self.spare - len(one.values) for one in (fit, simpler))
        return simpler.misfit / fit.misfit * left / more if left > self.spare / 2 > 0 else 1.0

    def size(self, values: Tensor) -> float:
        """Return the root mean square of their shifts along the readouts, in the image's pixels."""
        ways = F.normalize(self.coarse.positions)
        along = (ways * values[SHIFTS].T[self.numbers[self.used]] * self.pixel).sum(1)
        return float(along.square().mean().sqrt())

    def settled(self, fit: Inversion) -> tuple[Inversion, Tensor]:
        """Go on from a fit while that helps. Also return the step that it would take next."""
        further = self.freed(SHIFTS.stop, fit, goes_on=True)
        while further.misfit < 0.9 * fit.misfit:
            fit, further = further, self.freed(SHIFTS.stop, further, goes_on=True)
        return fit, further.values - fit.values

    def freed(self, count: int, near: Inversion, goes_on: bool = False) -> Inversion:
        """Give each readout the first so many of its unknowns, as they act on an earlier fit."""
        effects = self.coarse.nufft.forward(_effects(near.image, near.maps)[:count])
        radians = torch.zeros(OTHERS.stop, len(self.coarse.positions))
        radians[SHIFTS] = _radians(self.coarse)
        start = near.values if goes_on else torch.zeros(count, int(self.numbers.max()) + 1)
        each = PerReadout(self.numbers[self.used], start, effects, radians[:count])
        return invert(self.samples, self.coarse, each)

    def enlarged(self, fit: Inversion) -> tuple[Tensor, Tensor]:
        """Return the whole SENSE image (H, W), and its maps (coils, H, W)."""
        shape = self.data.trajectory.shape
        maps = centre_of(resampled(fit.maps, tuple(round(WIDER * side) for side in shape)), shape)
        maps = maps / coil_power(maps).sqrt().clamp(min=1e-20)
        return self._sense(maps, mix(self.compression, self.data.kspace)), maps

    def error(self, fit: Inversion, values: Tensor) -> Tensor:
        """Return what (H, W) some values (12, readouts) add to the image, over its RMS."""
        (image, maps), whole = self.enlarged(fit), self.data.trajectory
        sizes, forward = values[:, self.numbers], whole.nufft.forward
        phases = (_radians(whole) * sizes[SHIFTS] * self.pixel[:, None]).sum(0)
        added = forward(image * maps) * (torch.exp(-1j * phases) - 1)
        for change, size in zip(_effects(image, maps)[OTHERS], sizes[OTHERS], strict=True):
            added += forward(change) * size
        return error_map([self._sense(maps, added)], image)

    def _sense(self, maps: Tensor, samples: Tensor) -> Tensor:
        trajectory = self.data.trajectory
        return least_squares(NonCartesian(maps, trajectory, 2), samples, 1 / trajectory.density)
