"""Read a trajectory, see how its readouts stack up along kz, and pair it with an array."""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.slices import MAX_VALUES, Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.axes import (
    Labelled,
    advice,
    is_complex,
    long_axes,
    numbers_of,
    slices_or_coils,
    spelt_out,
    whole,
)

TRAJECTORY_NAME = re.compile(r"k|kk|k_?(loc|pos|coord|xy)\w*|\w*traj\w*|coord\w*", re.IGNORECASE)
"""What people call a trajectory inside a file."""


def coordinates(stored: Any, name: object) -> Array:
    """Return positions (..., 3) from complex ones, or from an axis of 2 or 3 that is first or last.

    The other axes stay in their order, without those of length 1.
    """
    shape = long_axes(stored.shape)
    require(
        shape and np.prod(shape, dtype=float) <= MAX_VALUES,
        f"The trajectory {name} has shape {stored.shape}, past the limit of {MAX_VALUES} values "
        "or empty. Replace it.",
    )
    values = numbers_of(whole(stored)).reshape(shape)
    if is_complex(stored) and values.imag.any():
        values = np.stack([values.real, values.imag], -1)
    elif shape[-1] not in (2, 3) or (shape[0] == 3 and is_complex(stored)):  # As BART stores it.
        values = np.moveaxis(values, 0, -1)
    require(
        values.ndim > 1 and values.shape[-1] in (2, 3) and np.isfinite(values).all(),
        f"The trajectory {name} has shape {shape}, or NaN. It needs complex positions, or kx and "
        "ky along its first or last axis.",
    )
    margins = [(0, 0)] * (values.ndim - 1) + [(0, 3 - values.shape[-1])]
    return np.pad(values.real.astype(np.float32), margins)


@dataclass(frozen=True)
class KzStack:
    """Readouts that are repeated in each partition of a 3-D scan.

    Args:
        members: The readouts' numbers (partitions, readouts).
        depth: The partitions of a full scan.
        first: Where among those the measured ones begin.
    """

    members: Array
    depth: int
    first: int

    @classmethod
    def of(cls, partitions: Array, path: Path, depth: int = 0) -> "KzStack":
        """Sort readouts by their partitions (readouts,), counted from the centre."""
        numbers, counts = np.unique(partitions, return_counts=True)
        require(
            np.ptp(numbers) + 1 == len(numbers) and not np.ptp(counts),
            f"{path} is undersampled along kz, so its slices cannot be separated. Every partition "
            "needs the same readouts.",
        )
        depth = max(depth, -2 * int(numbers[0]), 2 * int(numbers[-1]) + 1)
        members = np.argsort(partitions, kind="stable").reshape(len(numbers), -1)
        return cls(members, depth, depth // 2 + int(numbers[0]))

    def padded(self, values: Array) -> Array:
        """Add zeros to values (partitions, ...) for those that partial Fourier leaves out."""
        after = self.depth - self.first - len(values)
        return np.pad(values, [(self.first, after)] + [(0, 0)] * (values.ndim - 1))


def require_planar(kz: Array, path: Path) -> None:
    """Refuse readouts whose third coordinates (..., samples) change along them."""
    require(
        np.ptp(kz, -1).max() <= 1e-3 * abs(kz).max() + 1e-6,
        f"{path} has a 3-D trajectory, such as a kooshball or cones, which cannot be "
        "reconstructed. Only 2-D trajectories, and stacks of them along kz, can.",
    )


def require_aligned(positions: Array, path: Path) -> None:
    """Refuse positions (partitions, ..., 2) that differ between partitions."""
    require(
        np.ptp(positions, 0).max() <= 1e-4 * abs(positions).max(),
        f"{path} turns its readouts from one partition to the next, so its slices cannot be "
        "separated. Every partition needs the same readouts.",
    )


@dataclass(frozen=True)
class Pairing:
    """A trajectory, arranged as its array of k-space is read.

    Args:
        positions: (slices or 1, readouts, samples, 2).
        stack: For a 3-D scan, its readouts by partition, numbered along `k` and then `w`.
    """

    positions: Array
    stack: KzStack | None

    def of_slice(self, number: int) -> tuple[Array, Array]:
        """Return the positions (points, 2), and each one's readout (points,)."""
        positions = self.positions[number % len(self.positions)]
        count, samples = positions.shape[:2]
        if count > 1:
            return positions.reshape(-1, 2), np.arange(count).repeat(samples)
        # In one long list, a readout ends where the trajectory jumps.
        steps = np.hypot(*np.diff(positions[0], axis=0, prepend=positions[0, :1]).T)
        return positions[0], np.cumsum(steps > abs(positions).max() / 4)


def pair(
    shape: tuple[int, ...], axes: str | None, positions: Array, path: Path
) -> tuple[str, Pairing]:
    """Match the axes of data of this shape, named or not, with those of positions (..., 3).

    In the letters that are returned, `h` is a readout's samples and `w` the readouts.
    """
    sizes = long_axes(shape)
    given = axes and "".join(a for a, size in zip(axes, shape, strict=True) if size != 1)
    positions, places = _match(sizes, given, positions, path)
    # The radius changes along a readout, and hardly from one readout to the next.
    radius = np.hypot(positions[..., 0], positions[..., 1])
    along = max(range(len(places)), key=lambda axis: radius.std(axis).mean())
    letters: dict[int, str] = {places[along]: "h"}
    others = sorted(set(range(len(places))) - {along}, key=lambda axis: abs(axis - along))
    if len(others) == 2:
        others.sort(key=lambda axis: bool(np.ptp(positions[..., 2], axis).any()))
        others.sort(key=lambda axis: bool(given and given[places[axis]] in "sk"))
        stacked = np.ptp(positions[..., 2], others[1]).any() or "k" in (given or "")
        is_kz = stacked and not (given and "k" in given and given[places[others[1]]] != "k")
        letters[places[others[1]]] = "k" if is_kz else "s"
    if others:
        letters[places[others[0]]] = "w"
    rest = [place for place in range(len(sizes)) if place not in places]
    usual = {0: "", 1: "c", 2: "sc" if rest == [0, 1] else "?"}.get(len(rest), "?")
    if rest == [0] and not given:
        usual = slices_or_coils(shape)
    letters |= {place: given[place] for place in rest} if given else dict(zip(rest, usual))  # noqa: B905
    found = "".join(letters.get(place, "?") for place in range(len(sizes)))
    require(
        "?" not in found and len(set(found)) == len(found),
        f"{path} has shape {shape}, whose axes are ambiguous. {advice('k-space')} With a "
        "trajectory, h is a readout's samples and w the readouts.",
    )
    arranged = Labelled(positions, "".join(letters[place] for place in places) + "x").take("skwhx")
    partitions = sizes[found.index("k")] if "k" in found else 1
    return spelt_out(found, shape), _stacked(arranged, partitions, path)


def _match(
    sizes: tuple[int, ...], axes: str | None, positions: Array, path: Path
) -> tuple[Array, tuple[int, ...]]:
    """Find the data's axis for each of the trajectory's, which may have to be joined or split."""
    leading = positions.shape[:-1]
    allowed = [place for place in range(len(sizes)) if not axes or axes[place] != "c"]
    for shape in (leading, (math.prod(leading),), sizes[-2:]):
        matches = [
            places
            for places in itertools.permutations(allowed, len(shape))
            if tuple(sizes[place] for place in places) == shape
        ]
        whole = shape == leading or 1 in (len(shape), len(leading))
        if matches and whole and len(shape) <= 3 and math.prod(shape) == math.prod(leading):
            return positions.reshape(*shape, 3), min(matches, key=lambda p: _oddness(p, axes))
    raise InputError(
        f"{path} has shape {sizes}, but its trajectory has {leading} points. Give the one that "
        "belongs to it with --data.kspace.trajectory, and check --data.axes."
    )


def _oddness(places: tuple[int, ...], axes: str | None) -> Any:
    """Rank a match: named axes first, then neighbours, and then those in the same order."""
    unnamed = sum(axes[place] not in "hw" for place in places) if axes else 0
    return unnamed, max(places) - min(places), list(places) != sorted(places)


def _stacked(positions: Array, partitions: int, path: Path) -> Pairing:
    """Take kz out of positions (slices, partitions or 1, readouts, samples, 3)."""
    slices, _, readouts, samples, _ = positions.shape
    require_planar(positions[..., 2], path)
    shape = (slices, partitions, readouts, samples, 3)
    positions = np.broadcast_to(positions, shape)
    numbers = _partitions_of(positions[0, :, :, 0, 2].ravel())
    if not numbers.any():
        if partitions == 1:
            return Pairing(positions[:, 0, ..., :2], None)
        numbers = np.arange(partitions).repeat(readouts) - partitions // 2
    stack = KzStack.of(numbers, path)
    planes = positions[:, *np.divmod(stack.members, readouts), :, :2]
    require_aligned(planes.swapaxes(0, 1), path)
    return Pairing(planes[:, 0].copy(), stack)


def _partitions_of(kz: Array) -> Array:
    """Number each readout's kz (readouts,) in steps from the centre."""
    gaps = np.diff(np.unique(kz))
    gaps = gaps[gaps > 1e-3 * abs(kz).max() + 1e-6]
    return np.floor(kz / gaps.min() + 0.25).astype(int) if len(gaps) else np.zeros(len(kz), int)
