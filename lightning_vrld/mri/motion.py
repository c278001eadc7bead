"""Undo the object's shifts between the lines of a grid, and notice motion that is no shift.

Shots that alternate between positions disagree, and that shows where each was. Motion that follows
the order of the lines hardly disagrees, but it blurs the image, and autofocus finds it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_vrld.core.grids import (
    central,
    centre_of,
    frequencies,
    has_gaps,
    to_images,
    to_kspace,
)
from lightning_vrld.errors import require
from lightning_vrld.mri.autofocus import focused
from lightning_vrld.mri.coil_maps import (
    MAX_CALIBRATION,
    MIN_CALIBRATION,
    Espirit,
    calibration_width,
    resampled,
)
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import mix
from lightning_vrld.mri.disagreement import Disagreement, between_shots
from lightning_vrld.mri.encoding import sense
from lightning_vrld.mri.shifting import Shifts, coil_slopes, error_map, shifts_fit
from lightning_vrld.mri.undersampling import Grid, root_sum_of_squares

SIDE = 160
"""The most lines, and the most samples of each, that are fitted."""
SAMPLES = 40
"""The samples of a line that are compared with those of other lines."""
SHOTS = 8
"""The most interleaved shots that are looked for."""
KNOTS = 48
"""The straight pieces of a drift."""
LEAST_TURN, LEAST_DRIFT = 0.1, 0.5
"""Smaller shifts, in pixels, are left. The maps' own errors can pass for a small jump or drift."""
BLURRED, TURNED, CHANGED = 0.025, 0.02, 0.018
"""Motion shows where autofocus takes this share of the blur, where its rotations change the image
by this share, or where a change in one shot's image explains this share of the misfit."""
CHANCE = 280
"""Autofocus takes up to this, over the number of pixels, from an image that did not move."""
LEFT = 0.09
"""The share of a drift's effect that is taken to outlast its correction."""
UNSEEN, UNSEEN_TURN = 2.5, 3.5
"""How many times its fitted part the error of a shot's change, or of a rotation, is taken to be."""


class Motion(NamedTuple):
    """K-space without its shifts, a map of the error that motion leaves, and what refits them."""

    grid: Grid
    doubt: Tensor | None = None
    shifts: Shifts | None = None


def steadied(
    grid: Grid, whitening: Tensor, maps: Tensor | None, given: int | list[list[float]] | None
) -> Motion:
    """Bring all lines to where the object was at the centre of k-space.

    Args:
        grid: The slice.
        whitening: Mixes (virtual, coils) its coils into some with noise of level 1.
        maps: Those coils' maps (virtual, H, W), unless they are to be found in this k-space.
        given: The shifts, or 0 for none.
    """
    rows, columns = grid.points.any(1), grid.points.any(0)
    gaps = has_gaps(rows), has_gaps(columns)
    is_lines = torch.equal(grid.points, rows[:, None] & columns) and not all(gaps)
    require(is_lines or not given, "data.kspace.shifts needs a grid of whole lines. Unset it.")
    has_centre = calibration_width(grid.points, MIN_CALIBRATION) == MIN_CALIBRATION
    if given in (0, []) or not (is_lines and (has_centre or maps is not None)):
        return Motion(grid)
    if any(gaps) or grid.times is not None:
        return _steadied(grid, whitening, maps, given, gaps[0])
    # A full array does not say which axis its lines are. Ghosts look like a fold-over either way.
    if isinstance(given, list):
        sides = [turned for turned in (False, True) if (columns, rows)[turned].sum() == len(given)]
        trials = [_steadied(grid, whitening, maps, given, turned) for turned in sides or [False]]
        return min(trials, key=lambda trial: root_sum_of_squares(trial.grid.kspace).sum())
    found = _steadied(grid, whitening, maps, None, False)
    if (
        found.grid is grid
        and Espirit(mix(whitening, grid.kspace), grid.points, Noise(1), side=48).folds
    ):
        other = _steadied(grid, whitening, maps, None, True)
        return found if other.grid is grid else other
    return found


def _steadied(
    grid: Grid,
    whitening: Tensor,
    maps: Tensor | None,
    given: int | list[list[float]] | None,
    turned: bool,
) -> Motion:
    """Steady a grid whose lines are its columns or, `turned`, its rows."""

    def upright(values: Tensor) -> Tensor:
        """Make the lines columns, or undo that."""
        return values.mT if turned else values

    points, axes = upright(grid.points), [1, 0] if turned else [0, 1]
    numbers = points.any(0).nonzero()[:, 0]
    times = numbers if grid.times is None or turned else grid.times[numbers]
    kspace = upright(mix(whitening, grid.kspace))
    lines = _Lines(kspace, points, maps if maps is None else upright(maps), numbers, times)
    if isinstance(given, list):
        require(
            len(given) == len(numbers),
            f"data.kspace.shifts needs a pair for each of the {len(numbers)} measured lines.",
        )
        shifts, doubt = torch.tensor(given).double()[:, axes], None
    else:
        shifts, doubt = lines.cut(SIDE, SIDE).motion()
    doubt = doubt if doubt is None else upright(doubt)
    if not shifts.any():
        return Motion(grid, doubt)
    # The slopes of the maps are known only for the virtual coils.
    slopes = lines.unshifted(shifts) - lines.ramped(kspace, shifts)
    still = lines.ramped(upright(grid.kspace), shifts) + mix(torch.linalg.pinv(whitening), slopes)
    fits = grid.fits if given else (*grid.fits, shifts_fit(shifts[:, axes]))
    # Shots that take turns are known well by now, and their path is not one that refits favour.
    refitted = None
    if not (given or _takes_turns(shifts[times.argsort()])):
        refitted = Shifts(shifts[:, axes].float(), times.argsort(), axes[1])
    return Motion(replace(grid, kspace=upright(still), fits=fits), doubt, refitted)


@dataclass(frozen=True)
class _Lines:
    """The middle of a grid whose lines are its columns. Shifts are (lines, 2) of the whole grid.

    Args:
        kspace: (coils, H, W), with noise of level 1.
        points: The measured ones (H, W).
        known: The coils' maps, unless motion spoils them and they are found again at each step.
        numbers: The columns (lines,) of the whole grid's lines.
        times: When each (lines,) was measured.
        whole: The (H, W) of the whole grid, if this is less.
    """

    kspace: Tensor
    points: Tensor
    known: Tensor | None
    numbers: Tensor
    times: Tensor
    whole: tuple[int, ...] | None = None

    def cut(self, *most: int) -> "_Lines":
        """Keep at most so many samples and lines."""
        shape = tuple(map(min, self.points.shape, most))
        kspace, points = centre_of(self.kspace[:8], shape), centre_of(self.points, shape)
        known = None if self.known is None else resampled(self.known[:8], shape)
        return _Lines(kspace, points, known, self.numbers, self.times, self._whole)

    def motion(self) -> tuple[Tensor, Tensor | None]:
        """Return the shifts, and the error (H, W) that motion leaves, over the image's RMS."""
        count, counters = len(self.numbers), [self.numbers]
        if self.numbers.diff().max() > 1:  # Shots may take turns at the lines that are measured.
            counters.append(torch.arange(count))
        shots, order = [_shots(counter) for counter in counters], self.times.argsort().argsort()
        knots = order[:, None] * (pieces := min(KNOTS, count - 1)) / order.max()
        drifts = (knots - torch.arange(pieces)).clamp(0, 1)
        # With fewer data than pixels, a fit would only rearrange the aliases.
        redundancy = len(self.kspace) * count / (self.numbers[-1] - self.numbers[0] + 1)
        shifts, maps, doubt = torch.zeros(count, 2).double(), self.maps(self.kspace), 0.0
        if redundancy < 1 or count < 2 * SHOTS:
            return shifts, None
        if redundancy > 1.5:
            shifts, doubt = self._of_shots(shots, order, maps)
        else:
            drifts = torch.cat([drifts, shots[0][:, :9]], 1)
        image = self.image(shifts) if shifts.any() else sense(self.kspace, maps, self.points)
        errors = [doubt * image]

        drift, turn, gain = self._focused(image, self._centred(drifts))
        gain /= max(BLURRED, CHANCE / image.numel())
        if gain > 1 and drift.abs().max() > LEAST_DRIFT:
            shifts = shifts + drift
            shifts = shifts + self._focused(self.image(shifts), self._centred(drifts))[0]
            errors.append(LEFT * (self.image(shifts) - image))
        # A rotation is only flagged, so a third of the evidence will do.
        if gain > 1 / 3 and turn.norm() > TURNED * image.norm():
            errors.append(UNSEEN_TURN * turn)
        error = error_map(errors, image)
        return shifts, error if error.any() else None

    def _of_shots(self, shots: list[Tensor], order: Tensor, maps: Tensor) -> tuple[Tensor, float]:
        """Return the shifts of shots and at jumps, and the relative error of any other change."""
        jumps = order[:, None] >= torch.arange(1, len(order))
        families = [self._centred(torch.cat([family, jumps], 1)) for family in shots]
        coarse = self.cut(SAMPLES, SIDE)
        maps = resampled(maps, tuple(coarse.points.shape))
        shifts, found = replace(coarse, known=maps).reconciled(torch.cat(families, 1), (30,))
        if shifts.any():
            trials = (coarse.reconciled(one, (10, 20, 40, *[math.inf] * 7)) for one in families)
            shifts, found = min(trials, key=lambda trial: trial[1].misfit)
            # Fold-over disagrees with one set of maps too, but no shift cures it.
            folds = replace(coarse, kspace=coarse.unshifted(shifts))._espirit.folds
            unmoved = coarse.reconciled(0 * families[0][:, :1], (math.inf,))
            if found.misfit > (0.5 if folds else 0.97) * unmoved[1].misfit:
                shifts, found = unmoved
        least = LEAST_TURN if _takes_turns(shifts[order.argsort()]) else LEAST_DRIFT
        shifts = shifts * (shifts.abs().max() > least)
        # Maps from fewer lines err by as much as a shot's image would have to change.
        if self.known is None and calibration_width(self.points, 12) < 12:
            return shifts, 0.0
        share, change = found.change(torch.cat(shots, 1)[self._used].double())
        doubt = UNSEEN * change * (min(share, change) > CHANGED)
        # A change of any other shape is a ghost, which ESPIRiT takes for a fold-over.
        if self.known is None and not shifts.any() and self._espirit.folds:
            lines = torch.zeros_like(self.points[0])
            lines[central(len(lines), calibration_width(self.points, MAX_CALIBRATION))] = True
            doubt = max(doubt, between_shots(coarse.kspace * coarse._taper, maps, lines))
        return shifts, doubt

    def reconciled(
        self, courses: Tensor, reaches: tuple[float, ...]
    ) -> tuple[Tensor, Disagreement]:
        """Fit a few of some courses (lines, courses), on the lines within each reach in turn."""
        shifts, kspace, used = torch.zeros(len(courses), 2).double(), self.kspace, self._used
        for reach in reaches:
            maps = self.maps(kspace)
            found = Disagreement.of(kspace * self._taper, maps, self.points.any(0), reach)
            last, shifts = shifts, courses @ found.weights(courses[used], shifts[used], self._zoom)
            if math.isinf(reach) and (shifts - last).abs().max() < 0.02:
                break
            image = to_images(to_kspace(found.image) / self._taper.clamp(min=0.3))
            kspace = self.ramped(self.kspace, shifts) - self._slopes(shifts, maps, image)
        return shifts, found

    def _focused(self, image: Tensor, courses: Tensor) -> tuple[Tensor, Tensor, float]:
        columns = torch.arange(self._columns.start, self._columns.stop)
        nearest = (columns[:, None] - self.numbers).abs().argmin(1)
        weights, turn, gain = focused(image, courses[nearest].float())
        return courses @ weights.double() / self._zoom, turn, gain

    def maps(self, kspace: Tensor) -> Tensor:
        """Return one set (coils, H, W) for this k-space."""
        if self.known is not None:
            return self.known
        lines = self if kspace is self.kspace else replace(self, kspace=kspace)
        return lines._espirit.maps(1)[0]

    def image(self, shifts: Tensor) -> Tensor:
        """Return the SENSE image (H, W) without some shifts."""
        kspace = self.unshifted(shifts)
        return sense(kspace, self.maps(kspace), self.points)

    def unshifted(self, shifts: Tensor) -> Tensor:
        """Return the k-space of an object that kept still."""
        maps = self.maps(ramped := self.ramped(self.kspace, shifts))
        return ramped - self._slopes(shifts, maps, sense(ramped, maps, self.points))

    def ramped(self, kspace: Tensor, shifts: Tensor) -> Tensor:
        """Move each line of k-space (coils, H, W) back, and its coils with it."""
        (down, right), moved = frequencies(self.points.shape), self._by_column(shifts)
        return kspace * torch.exp(2j * math.pi * (down * moved[0] + right * moved[1]))

    def _slopes(self, shifts: Tensor, maps: Tensor, image: Tensor) -> Tensor:
        """Return what moving the coils has added to k-space (coils, H, W)."""
        changes = to_kspace(coil_slopes(maps) * image)
        return (self._by_column(shifts)[:, None, None] * changes).sum(0) * self.points

    def _by_column(self, shifts: Tensor) -> Tensor:
        moved = torch.zeros(2, self.points.shape[1])
        moved[:, self.points.any(0)] = (shifts[self._used] * self._zoom).T.float()
        return moved

    def _centred(self, courses: Tensor) -> Tensor:
        middle = (self.numbers - self._whole[1] // 2).abs().argmin()
        return courses.double() - courses[middle].double()

    @cached_property
    def _espirit(self) -> Espirit:
        return Espirit(self.kspace, self.points, Noise(1), side=48)

    @cached_property
    def _taper(self) -> Tensor:
        """A sharp end to the readouts would not commute with the maps."""
        return torch.cos(math.pi * frequencies(self.points.shape)[0]).clamp(min=0.01)

    @property
    def _whole(self) -> tuple[int, ...]:
        return self.whole or tuple(self.points.shape)

    @property
    def _columns(self) -> slice:
        return central(self._whole[1], self.points.shape[1])

    @cached_property
    def _used(self) -> Tensor:
        return (self.numbers >= self._columns.start) & (self.numbers < self._columns.stop)

    @cached_property
    def _zoom(self) -> Tensor:
        return torch.tensor(self.points.shape) / torch.tensor(self._whole)


def _takes_turns(shifts: Tensor) -> bool:
    """Say whether shifts (lines, 2), in order of time, go back and forth from line to line."""
    return bool(shifts.diff(dim=0).norm(dim=1).mean() > shifts.std(0).norm() / 3)


def _shots(counter: Tensor) -> Tensor:
    """Mark (lines, shots) those of each shot, for every number of shots that take turns."""
    counts = range(2, SHOTS + 1)
    return torch.stack([counter % count == shot for count in counts for shot in range(count)], 1)
