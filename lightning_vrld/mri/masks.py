"""The `data.mask` option: measured points on a centred k-space grid, drawn or from a file."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.config import MaskSettings
from lightning_vrld.errors import InputError, require
from lightning_vrld.system.files import naming_faults


def pattern(mask: MaskSettings, shape: tuple[int, ...]) -> Tensor:
    """Return the measured points, as booleans (H, W)."""
    return _drawn(mask, tuple(shape)) if mask.file is None else _read(Path(mask.file), shape)


def draw(mask: MaskSettings, shape: tuple[int, ...]) -> Tensor:
    """Draw the pattern of this kind, as booleans (H, W)."""
    if mask.kind == "none" or mask.acceleration == 1:
        return torch.ones(shape, dtype=torch.bool)
    if mask.kind in ("radial", None):
        points = _radial(mask, shape)
    else:
        points = _poisson(mask, shape) if mask.kind == "poisson" else _columns(mask, shape)
    require(
        points.any(),
        f"data.mask.acceleration {mask.acceleration:g} leaves none of {shape[1]} columns "
        "measured. Lower it.",
    )
    return points


def _radial(mask: MaskSettings, shape: tuple[int, ...]) -> Tensor:
    """Take the number of lines that comes closest to the acceleration."""
    budget = shape[0] * shape[1] / mask.acceleration
    lines = max(1, int(budget / max(shape)))
    best = radial_lines(shape, lines)
    while lines < 4 * max(shape) and best.sum() < budget:
        lines += 1
        more = radial_lines(shape, lines)
        if more.sum() - budget > budget - best.sum():
            break
        best = more
    return best


def _columns(mask: MaskSettings, shape: tuple[int, ...]) -> Tensor:
    from fastmri.data.subsample import EquispacedMaskFractionFunc, RandomMaskFunc

    kind = RandomMaskFunc if mask.kind == "random" else EquispacedMaskFractionFunc
    centre = 0.32 / mask.acceleration if mask.centre is None else mask.centre
    lines, budget = round(shape[1] * centre), shape[1] / mask.acceleration
    require(
        lines < budget,
        f"data.mask.centre takes {lines} columns, but acceleration {mask.acceleration:g} "
        f"allows {budget:.3g}. Lower one.",
    )
    columns, _ = kind([centre], [mask.acceleration])((1, shape[1], 1), seed=mask.seed)
    points: Tensor = columns.reshape(1, -1).bool().expand(shape).clone()
    return points


def _poisson(mask: MaskSettings, shape: tuple[int, ...]) -> Tensor:
    import sigpy.mri

    budget = shape[0] * shape[1] / mask.acceleration
    usual = 24 if budget > 1.2 * 24**2 and min(shape) > 24 else int((budget / 4) ** 0.5)
    centre = [usual if mask.centre is None else round(mask.centre * side) for side in shape]
    advice = (
        f"No Poisson pattern on {shape} has a centre of {centre} and only {budget:.0f} points. "
        "Lower data.mask.centre or data.mask.acceleration."
    )
    # SigPy searches for ever if the centre alone is over budget.
    require(1.2 * centre[0] * centre[1] < budget, advice)
    # SigPy grows its pattern from one random point, and fails if that lies in the centre.
    for seed in range(mask.seed, mask.seed + 4):
        with suppress(ValueError):
            tolerance = 0.04 * mask.acceleration
            points = sigpy.mri.poisson(shape, mask.acceleration, centre, seed=seed, tol=tolerance)
            return torch.from_numpy(points != 0)
    raise InputError(advice)


_drawn = lru_cache(maxsize=16)(draw)


def _read(path: Path, shape: tuple[int, ...]) -> Tensor:
    with naming_faults(path):
        stored = np.atleast_2d(np.lib.format.open_memmap(path.expanduser(), "r"))
    require(
        stored.shape[-1] == shape[1] and stored.shape[-2] in (1, shape[0]),
        f"data.mask.file {path} has shape {stored.shape}, but k-space has {tuple(shape)}.",
    )
    measured = torch.from_numpy((stored != 0).reshape(-1, *stored.shape[-2:]).any(0))
    require(
        measured.any(), f"data.mask.file {path} marks 0 of {measured.numel()} points as measured."
    )
    return measured.expand(shape).clone()


def radial_lines(shape: tuple[int, ...], lines: int) -> Tensor:
    """Rasterise evenly spaced lines through the centre, from edge to edge of a grid (H, W)."""
    angles = np.arange(lines) * np.pi / lines
    directions = np.stack([np.sin(angles), np.cos(angles)]) * np.array(shape)[:, None]
    directions /= np.abs(directions).max(0)  # One grid step along the faster axis.
    reach = np.arange(-(max(shape) // 2), max(shape) // 2 + 1)
    centre = np.array(shape)[:, None] // 2
    points = np.rint(directions[..., None] * reach).astype(int).reshape(2, -1) + centre
    inside = ((points >= 0) & (points < np.array(shape)[:, None])).all(0)
    mask = np.zeros(shape, dtype=bool)
    mask[tuple(points[:, inside])] = True
    return torch.from_numpy(mask)
