"""The angles of views or spokes: their unit, spare entries, and the directions that they miss."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_vrld.core.slices import Array

NARROWEST = math.radians(15)
"""A narrower gap is no wedge: the prior bridges it, as it does those between sparse views."""
WIDE = math.radians(55)
"""A wider gap is a wedge, however few the views."""


def are_radians(angles: Array) -> bool:
    """Say whether angles with no unit are radians: no scan spans under 6.3 degrees."""
    return bool(0 < np.ptp(angles) < 6.3)


def without_spares(angles: Array, views: int) -> Array:
    """Drop the lines of flats and darks, taken while the sample stood at the first or last angle.

    A list that is too long in any other way comes back as it is.
    """
    steps = abs(np.diff(angles))
    moves = np.flatnonzero(steps > 0.05 * np.ptp(angles) / views)
    if len(angles) > views and len(moves) and moves[-1] - moves[0] + 2 == views:
        return angles[moves[0] : moves[-1] + 2]
    return angles


class Directions(NamedTuple):
    """The lines through the origin that some angles give. Opposite angles give the same one.

    Args:
        numbers: Each angle's direction (angles,), counted on from the widest gap.
        gap: That gap, in radians.
    """

    numbers: NDArray[np.intp]
    gap: float

    @classmethod
    def of(cls, angles: ArrayLike) -> "Directions":
        """Group angles in radians. Those far closer than evenly spaced ones count as one."""
        folded = np.asarray(angles, float) % math.pi
        order = np.argsort(folded, kind="stable")
        gaps = np.diff(folded[order], prepend=folded.max() - math.pi)
        order, gaps = (np.roll(listed, -gaps.argmax()) for listed in (order, gaps))
        numbers = np.empty_like(order)
        numbers[order] = np.cumsum(gaps > 0.1 * (math.pi - gaps[0]) / len(gaps) + 1e-9) - 1
        return cls(numbers, float(gaps[0]))

    @property
    def total(self) -> int:
        """How many directions there are."""
        return int(self.numbers.max()) + 1

    @property
    def has_wedge(self) -> bool:
        """Whether the widest gap is far wider than sparse views would leave."""
        return self.gap > max(NARROWEST, min(WIDE, 3 * math.pi / self.total))

    def words(self) -> tuple[str, ...]:
        """Say how wide any wedge is."""
        return (
            (f"a wedge of {math.degrees(self.gap):.0f} degrees is missing",)
            if self.has_wedge
            else ()
        )
