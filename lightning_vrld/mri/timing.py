"""Fit the errors of non-Cartesian readouts: gradient delays, off-resonance, and each one's gain.

Spokes cross at the centre of k-space, so each coil's samples there are far more than its image
needs, and they agree only at their true positions and phases. The arms of a spiral all gather the
same phase and so agree anyway, but their image is blurred.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.config import KspaceSettings
from lightning_vrld.core.fits import Fit
from lightning_vrld.core.grids import blurred, frequencies, to_images, to_kspace
from lightning_vrld.errors import require
from lightning_vrld.mri.autofocus import blur
from lightning_vrld.mri.coils import coil_power, mix, principal_coils
from lightning_vrld.mri.encoding import least_squares
from lightning_vrld.mri.non_cartesian import NonCartesianKspace
from lightning_vrld.mri.trajectory import NonCartesian, Trajectory
from lightning_vrld.system.seeding import generator

TIMING = ("gradient_delay", "off_resonance", "readout_gains")
"""The options of these fits."""
DELAYS, CYCLES, GAINS = slice(0, 3), slice(3, 4), slice(4, 9)
"""The parts of the nine values that are fitted."""
REACH = 4.0
"""The cycles from the centre within which spokes are compared."""
POINTS = 400
"""About so many samples are."""
CLEAR = 1.5
"""A fit is kept if the spokes' misfit is so many times larger without it."""
LEAST_DELAY, LEAST_CYCLES, LEAST_GAIN = 0.02, 0.08, 0.02
"""Less is left alone. The delay is in cycles over the image."""


def retimed(data: NonCartesianKspace, settings: KspaceSettings) -> NonCartesianKspace:
    """Move the samples to where they were measured, and take the errors out of their values."""
    if not data.kspace.any():
        return data
    clock, kspace = _Clock.of(data), _without_gains(data, settings.readout_gains)
    delay, values = settings.gradient_delay or 0, torch.zeros(9, dtype=torch.float64)
    values[DELAYS] = torch.tensor([*delay, 0][:3] if isinstance(delay, list) else [delay, delay, 0])
    values[CYCLES] = settings.off_resonance or 0
    given = [getattr(settings, name) for name in TIMING]
    is_free = torch.tensor([one is None for one in given]).repeat_interleave(
        torch.tensor([3, 1, 5])
    )
    coils = mix(principal_coils(data.centre, 0.99)[:6], kspace)
    if clock.is_straight and is_free.any():
        values = _agreeing(coils, data.readouts, clock, values, is_free)
    trajectory = data.trajectory
    if values[DELAYS].any():
        trajectory = Trajectory(clock.places(values).float(), trajectory.shape)
    # Readouts that all start at the centre agree at any off-resonance.
    is_outward = not clock.is_straight or clock.times.min() > -0.1
    if settings.off_resonance is None and is_outward and not values[CYCLES]:
        values[CYCLES] = _sharpest(coils, clock, trajectory)
    fits = _fits(values * is_free, clock, data.readouts)
    kspace = kspace / clock.factors(values).to(kspace)
    return replace(data, kspace=kspace, trajectory=trajectory, fits=(*data.fits, *fits))


def _without_gains(data: NonCartesianKspace, given: int | list[list[float]] | None) -> Tensor:
    if not isinstance(given, list):
        return data.kspace
    numbers = data.readouts.unique(return_inverse=True)[1]
    sizes, phases = torch.tensor(given, dtype=torch.float32).T
    require((sizes > 0).all(), "data.kspace.readout_gains needs factors that are positive.")
    return data.kspace / torch.polar(sizes, phases)[numbers]


def _fits(values: Tensor, clock: "_Clock", readouts: Tensor) -> list[Fit]:
    fits = []
    if (delays := values[DELAYS]).any():
        words = "gradient delays of {:.2f}, {:.2f} and {:.2f} samples were corrected"
        fits.append(Fit("gradient_delay", delays, "samples", words.format(*delays)))
    if cycles := float(values[CYCLES]):
        words = f"an off-resonance of {cycles:.2f} cycles in a readout was corrected"
        fits.append(Fit("off_resonance", cycles, "cycles in a readout", words))
    if values[GAINS].any():
        logs = (clock.drifts @ (values[GAINS] + 0j))[np.unique(readouts, return_index=True)[1]]
        words = f"the readouts' gains were evened out, by up to {logs.real.abs().max():.0%} and "
        words += f"{logs.imag.abs().max():.2f} radians"
        pairs = torch.stack([logs.real.exp(), logs.imag], 1)
        fits.append(Fit("readout_gains", pairs, "a factor, and radians", words))
    return fits


@dataclass(frozen=True)
class _Clock:
    """How the samples follow each other.

    Args:
        positions: As they were meant to be (points, 2).
        speeds: The way (points, 2) from one sample to the next.
        times: In readouts (points,), from when each passes the centre.
        drifts: The shapes (points, 5) that the logarithm of the readouts' gains may take.
        is_straight: Whether the readouts are.
    """

    positions: Tensor
    speeds: Tensor
    times: Tensor
    drifts: Tensor
    is_straight: bool

    @classmethod
    def of(cls, data: NonCartesianKspace) -> "_Clock":
        positions = data.trajectory.positions.double()
        speeds, ways, times = 0 * positions, 0 * positions, 0 * positions[:, 0]
        counts = data.readouts.unique(return_counts=True)[1].tolist()
        for points in data.readouts.argsort(stable=True).split(counts):
            if len(path := positions[points]) > 1:
                speeds[points], ways[points] = torch.gradient(path, dim=0)[0], path[-1] - path[0]
                times[points] = (torch.arange(len(path)) - path.norm(dim=1).argmin()).double()
        ways = F.normalize(ways)
        is_straight = bool((speeds * ways).sum() > 0.9 * speeds.norm(dim=1).sum())
        # The signal settles over the first readouts, and eddy currents give each direction a phase.
        when = data.readouts.double() / data.readouts.max().clamp(min=1)
        drifts = torch.stack([when, (-4 * when).exp(), 1j * when, *(1j * ways.T)], 1)
        return cls(positions, speeds, times / max(counts), drifts - drifts.mean(0), is_straight)

    def only(self, used: Tensor) -> "_Clock":
        parts = (self.positions, self.speeds, self.times, self.drifts)
        positions, speeds, times, drifts = (part[used] for part in parts)
        return _Clock(positions, speeds, times, drifts, self.is_straight)

    @property
    def moves(self) -> Tensor:
        """How far (3, points, 2) a delay of one sample takes the samples, for xx, yy and xy."""
        return torch.cat([self.speeds * torch.eye(2)[:, None], self.speeds.flip(1)[None]])

    @property
    def exponents(self) -> Tensor:
        """What (points, 6) each value that is no delay adds to the samples' logarithm."""
        return torch.cat([2j * math.pi * self.times[:, None], self.drifts], 1)

    def places(self, values: Tensor) -> Tensor:
        return self.positions + torch.tensordot(values[DELAYS], self.moves, 1)

    def factors(self, values: Tensor) -> Tensor:
        return (self.exponents @ (values[DELAYS.stop :] + 0j)).exp()


def _agreeing(
    coils: Tensor, readouts: Tensor, clock: _Clock, given: Tensor, is_free: Tensor
) -> Tensor:
    """Return the values (9,) at which spokes (coils, points) agree best."""
    radii = clock.positions.norm(dim=1)
    spokes, speed = readouts[radii < 1.5].unique(), clock.speeds.norm(dim=1)[radii < REACH].median()
    if len(spokes) < 6 or not speed > 0:
        return given
    values = given.clone()
    if is_free[0]:
        guess = _echoes(coils, clock, radii < 2 * REACH)
        values[DELAYS] = guess * (
            guess.abs().max() * speed > 0.5
        )  # Zero is a safer start, if near.
    # A shuffle, as a stride could pick out golden-angle spokes of one direction.
    count = int(POINTS * len(spokes) / torch.isin(readouts[radii < REACH], spokes).sum())
    spokes = spokes[torch.randperm(len(spokes), generator=generator(0))[: max(count, 12)]]
    is_used = torch.isin(readouts, spokes) & (clock.places(values).norm(dim=1) < REACH)
    if is_used.sum() < 40:
        return given
    used = is_used.nonzero()[:: -(-int(is_used.sum()) // (2 * POINTS)), 0]
    crossing = _Crossing(coils[:, used], clock.only(used), float(speed))

    values, misfit = crossing.fitted(values, is_free)
    for part, least in ((CYCLES, LEAST_CYCLES), (GAINS, LEAST_GAIN), (DELAYS, LEAST_DELAY / speed)):
        if not is_free[part].any():
            continue
        without, fewer, worse = values.clone(), is_free.clone(), misfit
        without[part], fewer[part] = 0, False
        if values[part].abs().max() > least:
            without, worse = crossing.fitted(without, fewer)
        if not worse > CLEAR * misfit:
            values, misfit, is_free = without, worse, fewer
    return values


def _echoes(coils: Tensor, clock: _Clock, is_near: Tensor) -> Tensor:
    """Guess the delays (3,) from how far along each spoke its echo lies."""
    weights = coils.abs().double().square().sum(0) * is_near
    # A slope in the object's phase moves the echo too, but the other way on the opposite spoke.
    terms = torch.cat([(clock.moves * clock.speeds).sum(-1), clock.speeds.T]) * weights
    along = -(clock.positions * clock.speeds).sum(1) * weights
    guess: Tensor = torch.linalg.pinv(terms.T, 0.01) @ along
    return guess[DELAYS]


class _Crossing:
    """The middles (coils, points) of some spokes, which are `speed` cycles a sample."""

    def __init__(self, samples: Tensor, clock: _Clock, speed: float) -> None:
        self.samples, self.clock = samples.T.to(torch.complex128), clock
        # An image may lie anywhere that the readouts' sampling allows, and then where the last did.
        axis = torch.linspace(-1, 1, round(4 * REACH) + 5).double()
        pixels = torch.cartesian_prod(axis, axis)
        self.pixels = pixels[pixels.norm(dim=1) <= 1.05] * min(1, 0.6 / speed)
        self.power = torch.ones(len(self.pixels)).double()

    def fitted(self, values: Tensor, is_free: Tensor) -> tuple[Tensor, float]:
        """Improve the free ones of the values (9,), and return them with the misfit."""
        for number in range(12):
            step, misfit = self._step(values, is_free)
            values = values + step / max(1, float(step.abs().max()))
            if number and step.abs().max() < 0.01:
                break
        return values, misfit

    def _step(self, values: Tensor, is_free: Tensor) -> tuple[Tensor, float]:
        """Return a Gauss-Newton step with the images projected out, and the misfit before it."""
        clock, spread = self.clock, self.power.sqrt()
        waves = torch.exp(-2j * math.pi * (clock.places(values) @ self.pixels.T)) * spread
        samples = self.samples / clock.factors(values)[:, None]
        samples = samples / samples.norm()
        factor = torch.linalg.cholesky(
            waves.mH @ waves + 1e-3 * len(waves) * torch.eye(len(spread))
        )
        images = torch.cholesky_solve(waves.mH @ samples, factor)
        fit = waves @ images
        slopes = torch.stack([waves @ (images * along[:, None]) for along in self.pixels.T], -1)
        moved = torch.einsum("pcd,npd->pcn", slopes, -2j * math.pi * clock.moves)
        changes = torch.cat([moved, fit[..., None] * clock.exponents[:, None]], -1) * is_free
        explained = waves @ torch.cholesky_solve(waves.mH @ changes.flatten(1), factor)
        changes, residual = changes.flatten(0, 1), (samples - fit).flatten()
        curvature = (changes.mH @ (changes - explained.view_as(changes))).real
        step = torch.linalg.pinv(curvature, 1e-9, hermitian=True) @ (changes.mH @ residual).real
        power = self.power * images.abs().square().sum(1)
        self.power = power / power.mean() + 0.01
        return step * is_free, float(residual.norm() ** 2)


def _sharpest(coils: Tensor, clock: _Clock, trajectory: Trajectory) -> float:
    """Return the off-resonance at which the image is clearly sharpest, or else 0."""
    smooth = blurred(to_kspace(trajectory.gridded(coils)), 16)
    maps = smooth / coil_power(smooth).sqrt().clamp(min=1e-20)
    image = least_squares(NonCartesian(maps, trajectory, 2), coils, 1 / trajectory.density)
    kspace = to_kspace(image / image.abs().quantile(0.99))
    # Each radius of k-space is measured at about one time.
    rings = (trajectory.radius * max(image.shape)).round().long()
    counts, sums = torch.bincount(rings), torch.bincount(rings, clock.times)
    radii = (torch.bincount(rings, trajectory.radius) / counts)[counts > 0]
    times = np.interp(torch.hypot(*frequencies(image.shape)), radii, (sums / counts)[counts > 0])

    @cache
    def tiles(cycles: float) -> Tensor:
        trial = to_images(kspace * torch.exp(-2j * math.pi * cycles * torch.tensor(times).float()))
        return F.adaptive_avg_pool2d(
            blur(trial, blurred(to_kspace(trial), 16)).sum(0)[None], 6
        ).flatten()

    def total(cycles: float) -> float:
        return float(tiles(cycles).sum())

    best = min(np.arange(-4, 4.1, 0.25).tolist(), key=total)
    for step in (0.25 * 0.5 ** np.arange(1, 6)).tolist():
        best = min((best, best - step, best + step), key=total)
    gains = tiles(0.0) - tiles(best)  # Of each tile. Most must gain.
    is_clear = gains.mean() > 3 * gains.std() / len(gains) ** 0.5
    return best if is_clear and abs(best) > LEAST_CYCLES else 0.0
