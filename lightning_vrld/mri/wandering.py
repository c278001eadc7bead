"""Undo the object's shifts between non-Cartesian readouts, and notice motion that is no shift.

Every spoke or arm passes through the centre of k-space, which the coils sample many times over. So
NLINV can fit there, beside the image and the maps, how the object differed in each readout.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lightning_vrld.core.grids import centre_of, frequencies
from lightning_vrld.errors import require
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
CLEAR = 1.6
"""Shifts, or other changes, show where the misfit is so many times larger without them."""
LEAST = 0.05
"""Shifts with a smaller root mean square, in pixels, are left."""


def motion_of(data: NonCartesianKspace) -> tuple[Tensor | None, Tensor | None]:
    """Return any shifts (readouts, 2), and the relative error (H, W) that other motion leaves."""
    centre = _Centre(data)
    noise = 2 * estimate_variance(data.kspace, data.coverage) * len(centre.samples)
    if not centre.plain.misfit > noise * centre.cells:
        return None, None
    free = centre.freed(OTHERS.stop, centre.plain)
    if not centre.plain.misfit > CLEAR * free.misfit:
        return None, None
    still, shifted = (centre.freed(part.stop, free) for part in (SCANNER, SHIFTS))
    shifts = shifted.values[SHIFTS].T * centre.pixel
    is_shifted = centre.prefers(shifted, still) and shifts.square().sum(1).mean() > LEAST**2
    doubt = centre.error(free) if centre.prefers(free, shifted) else None
    return shifts if is_shifted else None, doubt


def unshifted(data: NonCartesianKspace, shifts: Tensor) -> NonCartesianKspace:
    """Return the samples of an object that had not moved by shifts (readouts, 2)."""
    used, numbers = data.readouts.unique(return_inverse=True)
    require(
        len(shifts) == len(used),
        f"data.kspace.shifts needs a pair for each of the {len(used)} readouts that are used.",
    )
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
        self.cells = float((1 / self.coarse.density).sum())
        # The real numbers that a readout has measured, beyond its share of the image.
        self.spare = 2 * (self.samples.numel() - self.cells) / len(self.numbers[self.used].unique())

    def prefers(self, fit: Inversion, simpler: Inversion) -> bool:
        """Say whether a fit is clearly better, beyond the misfit that any unknowns take up."""
        left, more = (self.spare - len(one.values) for one in (fit, simpler))
        return left > self.spare / 2 and simpler.misfit / more > CLEAR * fit.misfit / left

    def freed(self, count: int, near: Inversion) -> Inversion:
        """Give each readout the first so many of its unknowns, as they act on an earlier fit."""
        effects = self.coarse.nufft.forward(_effects(near.image, near.maps)[:count])
        radians = torch.zeros(OTHERS.stop, len(self.coarse.positions))
        radians[SHIFTS] = _radians(self.coarse)
        readouts = self.numbers[self.used], int(self.numbers.max()) + 1
        return invert(self.samples, self.coarse, PerReadout(*readouts, effects, radians[:count]))

    def enlarged(self, fit: Inversion) -> tuple[Tensor, Tensor]:
        """Return the whole SENSE image (H, W), and its maps (coils, H, W)."""
        shape = self.data.trajectory.shape
        maps = centre_of(resampled(fit.maps, tuple(round(WIDER * side) for side in shape)), shape)
        maps = maps / coil_power(maps).sqrt().clamp(min=1e-20)
        return self._sense(maps, mix(self.compression, self.data.kspace)), maps

    def error(self, fit: Inversion) -> Tensor:
        """Return what (H, W) the changes that are no shifts add to the image, over its RMS."""
        (image, maps), forward = self.enlarged(fit), self.data.trajectory.nufft.forward
        changes, sizes = _effects(image, maps)[OTHERS], fit.values[OTHERS][:, None, self.numbers]
        added = (torch.stack([forward(change) for change in changes]) * sizes).sum(0)
        return error_map([self._sense(maps, added)], image)

    def _sense(self, maps: Tensor, samples: Tensor) -> Tensor:
        trajectory = self.data.trajectory
        return least_squares(NonCartesian(maps, trajectory, 2), samples, 1 / trajectory.density)
