"""Find the centre of k-space in a file that does not keep it in the middle."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage

from lightning_vrld.core.grids import central, centre_of, to_images
from lightning_vrld.core.slices import Array, KspaceSlice

NEAR = 3
"""An echo that peaks within so many samples of the middle is left where it is."""
COARSE = 16
"""The side of the image that shows where the object lies."""
DOUBTFUL, QUARTERED = 1.5, 7
"""Anatomy seldom has a `corner_excess` over 1, but a field that is lit from its corners has 5."""


@dataclass(frozen=True)
class Move:
    """What centres one axis.

    Args:
        roll: A circular shift.
        padding: Zeros to add before and after, for samples that were neither measured nor stored.
        alternate: Whether the image is rolled by half its width, so that signs alternate.
    """

    roll: int = 0
    padding: tuple[int, int] = (0, 0)
    alternate: bool = False

    def apply(self, kspace: Array, axis: int) -> Array:
        """Move k-space (coils, H, W) along an axis."""
        last = np.roll(np.moveaxis(kspace, axis, -1), self.roll, -1)
        last = np.pad(last, ((0, 0), (0, 0), self.padding))
        if self.alternate:
            side = last.shape[-1]
            last *= np.exp(2j * np.pi * np.arange(side) * (side // 2) / side)
        return np.ascontiguousarray(np.moveaxis(last, -1, axis))

    def echo_shift(self, side: int) -> int:
        """Return how far the echo was off centre. A roll by half only undoes a way of storing."""
        return 0 if self.roll == side // 2 else self.roll

    def words(self, lines: str) -> list[str]:
        """Say what is done, to "rows" or "columns"."""
        said = {
            f"k-space was off centre, and was rolled by {self.roll} {lines}": self.roll,
            f"the echo is asymmetric, so {sum(self.padding)} {lines} were added": sum(self.padding),
            f"the image's {lines} were rolled by half, to centre it": self.alternate,
        }
        return [words for words, done in said.items() if done]


Moves = tuple[Move, Move]
"""For rows and for columns."""
STILL = (Move(), Move())


def centred(raw: KspaceSlice, moves: Moves) -> KspaceSlice:
    """Apply a file's moves to one of its slices."""
    if moves == STILL:
        return raw
    values, reference = (
        None if kspace is None else moves[1].apply(moves[0].apply(kspace, 1), 2)
        for kspace in (raw.measured(), raw.reference)
    )
    assert values is not None
    assumed = (*raw.assumed, *moves[0].words("rows"), *moves[1].words("columns"))
    times = raw.times
    if times is not None:
        times = replace(moves[1], alternate=False).apply(times[None, None], 2)[0, 0]
    raw = replace(raw, values=values, columns=None, times=times)
    return replace(raw, assumed=assumed, reference=reference)


def summed_power(values: Array) -> Array:
    """Return the power (H, W) of all coils (coils, H, W), in double precision."""
    power: Array = np.square(abs(values), dtype=float).sum(0)
    return power


def find_moves(kspace: Array, may_pad: bool, is_bare: bool = True) -> Moves:
    """Find what centres k-space (any, H, W). Noise and faint spikes are left as they are."""
    power = summed_power(kspace)
    points = power > 0
    # The median passes over a spike, and over a lone line that is strong for its neighbours.
    smooth = ndimage.uniform_filter(ndimage.median_filter(power, 3, mode="wrap"), 3, mode="wrap")
    if not points.any() or smooth.max() < 20 * np.median(power[points]):
        return STILL
    row, column = map(int, np.unravel_index(smooth.argmax(), smooth.shape))
    moves = [_move(power, row, column, may_pad), _move(power.T, column, row, may_pad)]
    for axis, move in enumerate(moves, 1):
        # Whoever left out k-space's fftshift may have left out the image's too.
        if _is_half(move.roll, kspace.shape[axis]) and _lies_at_ends(kspace, axis):
            moves[axis - 1] = replace(move, alternate=True)
    if is_bare and corner_excess(kspace, (moves[0], moves[1])) > QUARTERED:
        moves = [replace(move, alternate=not move.alternate) for move in moves]
    return moves[0], moves[1]


def _move(power: Array, row: int, column: int, may_pad: bool) -> Move:
    """Centre the rows of k-space's power (H, W), whose peak is near this row and column."""
    side = len(power)
    band = np.roll(power, (side // 2 - row, 4 - column), (0, 1))[:, :9]
    profile, measured = band.sum(1), band[:, 3:6].min(1) > 0
    exact = row + _offset(profile, measured)
    centre = round(exact) % side
    roll = side // 2 - centre
    if abs(roll) <= NEAR:
        return Move()
    if _is_half(roll, side):
        return Move(side // 2)
    if may_pad and _is_cut_short(power.sum(1), centre):
        return Move(padding=_padding(side, exact))
    return Move(roll)


def _offset(profile: Array, measured: Array) -> float:
    """Return how far from the middle of these lines the centre lies.

    Where lines are left out, the block without gaps marks it best. Elsewhere the signal does.
    """
    middle = len(profile) // 2
    runs = ndimage.label(measured)[0]
    block = np.flatnonzero(runs == runs[middle])
    if measured[middle] and runs.max() > 4:
        # A line of the pattern may lie next to the block, so only a clear excess counts.
        reach = min(middle - block[0], block[-1] - middle)
        if len(block) < 0.4 * len(profile) and reach < 12:
            return int(block[0] + len(block) // 2 - middle)
    near = np.sqrt(profile[central(len(profile), min(17, len(profile) - 1) | 1)])
    return float(np.average(np.arange(len(near)) - len(near) // 2, weights=near))


def _is_half(roll: int, side: int) -> bool:
    return roll != 0 and abs(abs(roll) - side / 2) <= NEAR


def _is_cut_short(profile: Array, centre: int) -> bool:
    """Say whether the far end of an axis is too weak to be the near end's neighbour, rolled round.

    In doubt both ends hold only noise, and rolling does no harm.
    """
    side = len(profile)
    if centre > side // 2:
        profile, centre = profile[::-1], side - 1 - centre
    lines = np.flatnonzero(profile)
    if len(lines) < 16 or max(lines[0], side - 1 - lines[-1]) > 2 * np.diff(lines).max():
        return False  # The zeros have been stored.
    levels, count = np.log(profile[lines]), max(3, len(lines) // 16)
    # Rolled, the last lines would be as far from the centre as these are.
    mirror = int(np.searchsorted(lines, 2 * centre + 1))
    expected = min(levels[mirror : mirror + count].mean(), levels[:count].mean())
    scatter = np.diff(levels[-3 * count :]).std() / count**0.5
    # And they would be stronger again than those that are half the axis from the centre.
    turn = min(int(np.searchsorted(lines, centre + side // 2)), len(lines) - 1)
    last, valley = levels[-count:].mean(), levels[max(0, turn - count) : turn + count].mean()
    return bool(expected - last > max(0.1, 3 * scatter, last - valley))


def _padding(side: int, centre: float) -> tuple[int, int]:
    """Return the zeros that put this centre in the middle of an even axis.

    An echo marks the centre only to a sample or so, so a usual length that is near is taken.
    """
    whole = 2 * math.ceil(max(centre, side - centre) - 0.25)
    usual = 16 * round(whole / 16)
    missing = (usual if abs(usual - whole) <= 2 else whole) - side
    return (missing, 0) if centre < side // 2 else (0, missing)


def corner_excess(kspace: Array, moves: Moves) -> float:
    """Return the energy of the image's corners over that of its central cross, once it is moved.

    `fftshift(fft2(image))` puts the middle of the object in the corners, and its rim in the cross.
    """
    if min(kspace.shape[1:]) < COARSE:
        return 0.0
    kspace = moves[1].apply(moves[0].apply(kspace, 1), 2)
    # The ACS region gives an image that is free of aliasing.
    window = torch.hann_window(COARSE)
    block = centre_of(torch.from_numpy(kspace), (COARSE, COARSE)) * torch.outer(window, window)
    energy, middle = summed_power(to_images(block).numpy()), central(COARSE, 3)
    corners, cross = energy[1 :: COARSE - 2, 1 :: COARSE - 2], (energy[middle], energy[:, middle])
    return float(corners.min() / max(1e-30, *(arm.mean() for arm in cross)))


def _lies_at_ends(kspace: Array, axis: int) -> bool:
    """Say whether the image is brighter at the ends of an axis than in its middle."""
    energy = to_images(torch.from_numpy(kspace), (axis,)).abs().double().square()
    profile = energy.sum((0, 3 - axis))
    middle = central(len(profile), max(1, len(profile) // 4))
    return bool(profile.roll(len(profile) // 2)[middle].sum() > 1.5 * profile[middle].sum())
