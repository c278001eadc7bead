"""Read a trajectory, and see how its readouts stack up along kz."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.slices import MAX_VALUES, Array
from lightning_vrld.errors import require
from lightning_vrld.io.axes import is_complex, long_axes, numbers_of, whole

NAME = re.compile(r"k|kk|k_?(loc|pos|coord|xy)\w*|\w*traj\w*|coord\w*", re.IGNORECASE)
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


def require_planar(kz: Array, path: Path) -> None:
    """Refuse readouts whose third coordinates (..., samples) change along them."""
    require(
        np.ptp(kz, -1).max() <= 1e-3 * abs(kz).max() + 1e-6,
        f"{path} has a 3-D trajectory, such as a kooshball or cones, which cannot be "
        "reconstructed. Only 2-D trajectories, and stacks of them along kz, can.",
    )


def partitions_of(kz: Array) -> Array:
    """Number each readout's kz (readouts,) in steps from the centre."""
    gaps = np.diff(np.unique(kz))
    gaps = gaps[gaps > 1e-3 * abs(kz).max() + 1e-6]
    return np.floor(kz / gaps.min() + 0.25).astype(int) if len(gaps) else np.zeros(len(kz), int)


@dataclass(frozen=True)
class Stack:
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
    def of(cls, partitions: Array, path: Path, depth: int = 0) -> "Stack":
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


def require_aligned(positions: Array, path: Path) -> None:
    """Refuse positions (partitions, ..., 2) that differ between partitions."""
    require(
        np.ptp(positions, 0).max() <= 1e-4 * abs(positions).max(),
        f"{path} turns its readouts from one partition to the next, so its slices cannot be "
        "separated. Every partition needs the same readouts.",
    )
