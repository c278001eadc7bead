"""Choose the k-space that a scan leaves out to check itself. The centre always stays."""

import torch
from torch import Tensor

from lightning_vrld.inverse.holdout import EVERY, spread_out
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.trajectory import Trajectory

SECTORS = 48
"""A pattern with no lines is cut into so many spokes. A lone point is too easy to predict."""
STRETCHES = 48
"""A scan of too few readouts to spare one is cut into so many stretches."""


def of_grid(mask: Tensor) -> tuple[Tensor, str]:
    """Mark (H, W) whole lines of the measured points, or else thin sectors, and say how many."""
    rows, columns = mask.any(1), mask.any(0)
    if torch.equal(mask, rows[:, None] & columns):
        if not _has_gaps(rows):
            lines = _lines(columns)
            return mask & lines, f"{int(lines.sum())} of {int(columns.sum())} lines"
        if not _has_gaps(columns):
            left_out, words = of_grid(mask.T)
            return left_out.T, words
    down, right = torch.meshgrid(*(torch.arange(n) - n // 2 for n in mask.shape), indexing="ij")
    reach = max(calibration_width(mask, min(mask.shape) // 4) / 2, min(8, min(mask.shape) / 4))
    angles = torch.atan2(down / mask.shape[0], right / mask.shape[1]) % torch.pi
    sectors = (angles * SECTORS / torch.pi - 0.5).floor() % SECTORS
    is_outer = mask & (torch.maximum(down.abs(), right.abs()) > reach)
    # A few spokes leave most sectors empty, so only those with points are counted.
    filled, numbers = sectors[is_outer].unique(return_inverse=True)
    left_out = torch.zeros_like(mask).masked_scatter_(is_outer, spread_out(len(filled))[numbers])
    return left_out, f"{int(left_out.sum())} of {int(mask.sum())} points"


def _has_gaps(measured: Tensor) -> bool:
    return bool((measured.nonzero()[:, 0].diff() > 1).any())


def _lines(measured: Tensor) -> Tensor:
    """Mark (lines,) some of those that are measured, at all distances from the middle."""
    offsets = torch.arange(len(measured)) - len(measured) // 2
    gaps_passed = (~measured).cumsum(0)
    is_outer = measured & (gaps_passed != gaps_passed[len(measured) // 2])
    if is_outer.sum() < 2:  # A full scan.
        is_outer = measured & (offsets.abs() > measured.sum() / 8)
    outer = is_outer.nonzero()[:, 0]
    outer = outer[(offsets[outer] + 0.25).abs().argsort()]
    return torch.zeros_like(measured).index_fill_(0, outer[spread_out(len(outer))], True)


def of_trajectory(trajectory: Trajectory, readouts: Tensor) -> tuple[Tensor, str]:
    """Mark (points,) the outer parts of some readouts (points,), and say how many."""
    numbers, kind = readouts.unique(return_inverse=True)[1], "readouts"
    if numbers.max() + 1 < EVERY:
        numbers = torch.arange(len(numbers)) * STRETCHES // len(numbers)
        kind = "stretches of the readouts"
    chosen = spread_out(int(numbers.max()) + 1)
    is_outer = trajectory.positions.norm(dim=1) > min(12, min(trajectory.shape) / 4)
    return chosen[numbers] & is_outer, f"{int(chosen.sum())} of {len(chosen)} {kind}"
