"""Work out which points of k-space were measured."""

import torch
from torch import Tensor


def measured_points(kspace: Tensor) -> Tensor:
    """Mark (H, W) where any coil of k-space (coils, H, W) is not zero."""
    points = (kspace != 0).any(0)
    lines = points.any(1, keepdim=True) & points.any(0, keepdim=True)
    # A few zeros in whole lines are measurements that were rounded to zero.
    return lines if points.sum() >= 0.98 * lines.sum() else points


def is_undersampled(points: Tensor) -> bool:
    """Say whether there are gaps between measured points (H, W), and not only padding."""

    def between(axis: int) -> Tensor:
        return (points.cumsum(axis) > 0) & (points.flip(axis).cumsum(axis) > 0).flip(axis)

    return bool(points.sum() < 0.95 * (between(0) | between(1)).sum())


def central(size: int, width: int) -> slice:
    """Return the `width` indices around the centre of a k-space axis."""
    return slice(size // 2 - width // 2, size // 2 - width // 2 + width)


def calibration_width(points: Tensor, most: int) -> int:
    """Return the side, up to `most`, of the largest fully measured square at the centre."""
    for width in range(min(most, *points.shape), 0, -1):
        if torch.all(points[central(points.shape[0], width), central(points.shape[1], width)]):
            return width
    return 0
