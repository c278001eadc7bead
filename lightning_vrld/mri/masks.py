"""The `data.mask` option: measured points on a centred k-space grid, drawn or from a file."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.errors import InputError, require, suggest
from lightning_vrld.io.npy import open_npy
from lightning_vrld.system.files import naming_faults

Kind = Literal["radial", "equispaced", "random", "poisson", "none"]
KINDS = get_args(Kind)


@dataclass(frozen=True)
class MaskSettings:
    """An undersampling pattern.

    Args:
        kind: `radial` lines through the centre of the grid; fastMRI's `equispaced` or `random`
            columns; SigPy's `poisson` discs; or `none`. Unset: `radial` for a simulated scan, and
            `none` for measured k-space.
        acceleration: All points over measured points. The value reached is recorded.
        centre: The fraction of the columns (for `poisson`, of both axes) that is measured in full.
            Unset: 0.32 / acceleration as in fastMRI, and 24 lines for `poisson`, or what fits.
            For measured k-space it is widened if coil maps need that.
        seed: Seeds the pattern, which is the same for every slice of one size.
        file: A NumPy array (W,) or (..., H, W) that is non-zero where k-space is measured. It
            replaces the drawn pattern.
    """

    kind: Kind | None = "radial"
    acceleration: float = 8.0
    centre: float | None = None
    seed: int = 0
    file: str | None = None

    def __post_init__(self) -> None:
        require(
            self.kind in (*KINDS, None),
            f"data.mask.kind: there is no '{self.kind}'. {suggest(str(self.kind), KINDS)}",
        )
        require(
            1 <= self.acceleration < float("inf"),
            f"data.mask.acceleration must be at least 1, not {self.acceleration}.",
        )
        if self.centre is not None:
            require(0 <= self.centre <= 1, "data.mask.centre is a fraction, such as 0.08.")
            share = self.centre ** (2 if self.kind == "poisson" else 1)
            require(
                share < 1 / self.acceleration or self.kind in ("radial", "none", None),
                f"data.mask.centre {self.centre:g} takes more than acceleration "
                f"{self.acceleration:g} allows ({1 / self.acceleration:.3g} of all). Lower one.",
            )

    @property
    def undersamples(self) -> bool:
        """Whether any pattern is asked for."""
        return self.file is not None or (self.kind != "none" and self.acceleration > 1)

    def pattern(self, shape: tuple[int, ...]) -> Tensor:
        """Return the measured points, as booleans (H, W)."""
        return _drawn(self, tuple(shape)) if self.file is None else _read(Path(self.file), shape)

    def draw(self, shape: tuple[int, ...]) -> Tensor:
        """Draw the pattern of this kind, as booleans (H, W)."""
        if self.kind == "none" or self.acceleration == 1:
            return torch.ones(shape, dtype=torch.bool)
        if self.kind in ("radial", None):
            mask = self._radial(shape)
        else:
            mask = self._poisson(shape) if self.kind == "poisson" else self._columns(shape)
        require(
            mask.any(),
            f"data.mask.acceleration {self.acceleration:g} leaves none of {shape[1]} columns "
            "measured. Lower it.",
        )
        return mask

    def _radial(self, shape: tuple[int, ...]) -> Tensor:
        """Take the number of lines that comes closest to the acceleration."""
        budget = shape[0] * shape[1] / self.acceleration
        lines = max(1, int(budget / max(shape)))
        best = radial_lines(shape, lines)
        while lines < 4 * max(shape) and best.sum() < budget:
            lines += 1
            more = radial_lines(shape, lines)
            if more.sum() - budget > budget - best.sum():
                break
            best = more
        return best

    def _columns(self, shape: tuple[int, ...]) -> Tensor:
        from fastmri.data.subsample import EquispacedMaskFractionFunc, RandomMaskFunc

        kind = RandomMaskFunc if self.kind == "random" else EquispacedMaskFractionFunc
        centre = 0.32 / self.acceleration if self.centre is None else self.centre
        lines, budget = round(shape[1] * centre), shape[1] / self.acceleration
        require(
            lines < budget,
            f"data.mask.centre takes {lines} columns, but acceleration {self.acceleration:g} "
            f"allows {budget:.3g}. Lower one.",
        )
        columns, _ = kind([centre], [self.acceleration])((1, shape[1], 1), seed=self.seed)
        mask: Tensor = columns.reshape(1, -1).bool().expand(shape).clone()
        return mask

    def _poisson(self, shape: tuple[int, ...]) -> Tensor:
        import sigpy.mri

        budget = shape[0] * shape[1] / self.acceleration
        usual = 24 if budget > 1.2 * 24**2 and min(shape) > 24 else int((budget / 4) ** 0.5)
        centre = [usual if self.centre is None else round(self.centre * side) for side in shape]
        advice = (
            f"No Poisson pattern on {shape} has a centre of {centre} and only {budget:.0f} points. "
            "Lower data.mask.centre or data.mask.acceleration."
        )
        # SigPy searches for ever if the centre alone is over budget.
        require(1.2 * centre[0] * centre[1] < budget, advice)
        # SigPy grows its pattern from one random point, and fails if that lies in the centre.
        for seed in range(self.seed, self.seed + 4):
            with suppress(ValueError):
                tolerance = 0.04 * self.acceleration
                points = sigpy.mri.poisson(
                    shape, self.acceleration, centre, seed=seed, tol=tolerance
                )
                return torch.from_numpy(points != 0)
        raise InputError(advice)


_drawn = lru_cache(maxsize=16)(MaskSettings.draw)


def _read(path: Path, shape: tuple[int, ...]) -> Tensor:
    with naming_faults(path):
        stored = np.atleast_2d(open_npy(path.expanduser()))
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
