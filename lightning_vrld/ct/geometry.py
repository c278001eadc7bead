"""Where the rays of a CT scan run.

Lengths are in image pixels, with x to the right and y up, as in ASTRA. At angle 0 the rays run up
the image and the detector runs to the right; the scanner then turns anticlockwise.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor


@dataclass(frozen=True)
class Geometry:
    """A parallel beam, or a fan beam with a flat detector.

    Args:
        shape: The image's (H, W).
        angles: The views, in radians, in any order.
        detectors: The number of detector elements.
        spacing: The width of an element, as seen at the rotation axis.
        offset: Elements from the middle of the detector to the shadow of the rotation axis.
        source: The distance from the source to the axis. Infinite for a parallel beam.
        axis: (rows, columns) from the middle of the image to the rotation axis.
    """

    shape: tuple[int, ...]
    angles: tuple[float, ...]
    detectors: int
    spacing: float = 1.0
    offset: float = 0.0
    source: float = math.inf
    axis: tuple[float, ...] = (0.0, 0.0)

    @property
    def pivot(self) -> tuple[float, float]:
        """The (row, column) of the rotation axis."""
        return (self.shape[0] - 1) / 2 + self.axis[0], (self.shape[1] - 1) / 2 + self.axis[1]

    def of_views(self, kept: Iterable[bool]) -> "Geometry":
        """Keep the views that are marked."""
        return replace(self, angles=tuple(compress(self.angles, kept)))

    def positions(self) -> Tensor:
        """Return each element's distance (detectors,) from the central ray, at the axis."""
        elements = torch.arange(self.detectors, dtype=torch.float64)
        return (elements - (self.detectors - 1) / 2 - self.offset) * self.spacing

    def field_of_view(self) -> Tensor:
        """Mark the pixels (H, W) within reach of the detector's longer arm."""
        reach = float(self.positions().abs().max())
        down, right = (torch.arange(n) - at for n, at in zip(self.shape, self.pivot, strict=True))
        return torch.hypot(down[:, None], right) <= reach / math.hypot(1, reach / self.source)

    def rays(self) -> tuple[Tensor, Tensor]:
        """Return a point on each ray and its direction: (views, detectors, 2) of (row, column)."""
        angles = torch.tensor(self.angles, dtype=torch.float64)[:, None]
        across = torch.stack([-angles.sin(), angles.cos()], -1)
        along = torch.stack([-angles.cos(), -angles.sin()], -1)
        sideways = self.positions()[:, None] * across
        return torch.tensor(self.pivot) + sideways, along + sideways / self.source


def half_circle(shape: tuple[int, ...], views: int) -> Geometry:
    """Return the evenly spaced parallel beam of `deepinv.physics.Tomography`."""
    detectors = math.ceil(math.hypot(*shape))
    # deepinv pads the image to the detector's width, and turns it about the middle of the result.
    axis = tuple((detectors - side) / 2 - (detectors // 2 - side // 2) for side in shape)
    return Geometry(shape, tuple(math.pi * k / views for k in range(views)), detectors, axis=axis)
