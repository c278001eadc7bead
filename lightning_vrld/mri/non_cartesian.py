"""Bring non-Cartesian k-space to the samples and the field that it is reconstructed from."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.config import KspaceSettings, MaskSettings
from lightning_vrld.core.fits import Fit
from lightning_vrld.core.slices import NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.mri.coil_noise import Coverage
from lightning_vrld.mri.placing import Placement
from lightning_vrld.mri.trajectory import Trajectory


@dataclass(frozen=True)
class NonCartesianKspace:
    """Samples (coils, points) along a trajectory, and the number (points,) of each one's readout.

    The other fields are those of a `Grid`.
    """

    kspace: Tensor
    trajectory: Trajectory
    readouts: Tensor
    unit: float
    crop: tuple[int, ...]
    noise_gain: float = 1.0
    assumed: tuple[str, ...] = ()
    fits: tuple[Fit, ...] = ()
    target = None

    @property
    def coverage(self) -> Coverage:
        """Where the samples lie."""
        trajectory = self.trajectory
        fill = float((1 / trajectory.density).sum()) / math.prod(trajectory.shape)
        return Coverage(trajectory.radius, trajectory.gridded, fill)

    @property
    def extent(self) -> float:
        """The share of the image's k-space that a full scan of this kind would cover."""
        return min(1.0, math.pi * float(self.trajectory.radius.max()) ** 2)

    @property
    def centre(self) -> Tensor:
        """The samples (coils, points) that coil maps come from."""
        return self.kspace[:, self.trajectory.positions.norm(dim=1) <= 12]


def to_non_cartesian(
    raw: NonCartesianSlice, placed: Placement, mask: MaskSettings, path: Path
) -> NonCartesianKspace:
    """Keep the readouts that the mask takes, as far as the image's k-space goes."""
    positions = torch.from_numpy(raw.positions * placed.scale).float()
    keep = (positions.abs() <= torch.tensor(placed.shape) / 2 + 1).all(1)
    if raw.values.any():  # As on a grid, zeros were not measured.
        keep &= torch.from_numpy(raw.values).any(0)
    assumed = (*raw.assumed, *placed.assumed)
    if mask.undersamples:
        taken = _readouts(int(raw.readouts.max()) + 1, mask, path)
        keep &= taken[torch.from_numpy(raw.readouts)]
        assumed += (f"{int(taken.sum())} of the {len(taken)} readouts were used",)
    kspace, positions = torch.from_numpy(raw.values)[:, keep], positions[keep]
    require(
        (positions.norm(dim=1) <= 4).sum() >= 16,
        f"The trajectory of {path} hardly touches the centre of k-space, which coil maps need. "
        "Centre it on 0, and check data.image_size.",
    )
    for axis in (0, 1):  # The lines of a grid need a full centre, in whatever form they come.
        lines = positions[positions.norm(dim=1) <= 4, axis].round(decimals=2).unique()
        require(
            len(lines) > 1 and (len(lines) > 5 or lines.diff().min() < 1.5),
            f"The trajectory of {path} skips lines at the centre of k-space, which coil maps need. "
            "Give a scan with at least 6 fully measured lines there.",
        )
    unit = float(kspace.abs().max()) or 1.0
    trajectory, gain = Trajectory(positions, placed.shape), placed.gain
    readouts = torch.from_numpy(raw.readouts)[keep]
    return NonCartesianKspace(
        kspace / unit * gain, trajectory, readouts, unit, placed.shape, gain, assumed, raw.fits
    )


def _readouts(count: int, mask: MaskSettings, path: Path) -> Tensor:
    """Mark (count,) evenly spaced or random readouts."""
    require(
        mask.file is None and mask.kind in ("equispaced", "random"),
        f"{path} is not Cartesian, so only whole readouts can be left out. Set data.mask.kind to "
        "equispaced, random or none, with no data.mask.file.",
    )
    numbers = np.arange(0, count, mask.acceleration).astype(int)
    if mask.kind == "random":
        numbers = np.random.default_rng(mask.seed).choice(count, len(numbers), replace=False)
    return torch.from_numpy(np.isin(np.arange(count), numbers))


def require_one_each(non_cartesian: NonCartesianKspace, settings: KspaceSettings) -> None:
    """Refuse tables of the readouts' values that have another length."""
    count = len(non_cartesian.readouts.unique())
    for name in ("shifts", "readout_gains"):
        pairs = getattr(settings, name) or ()
        require(
            len(pairs) in (0, count),
            f"data.kspace.{name} has {len(pairs)} pairs. Give one for each of the {count} readouts "
            "that are used.",
        )


def require_matching(non_cartesian: NonCartesianKspace, path: Path) -> None:
    """Refuse a trajectory that puts the data's echoes far from the centre of k-space."""
    power, radius = non_cartesian.kspace.abs().square().sum(0), non_cartesian.trajectory.radius
    strongest = power.topk(max(1, len(power) // 200))
    has_echoes = strongest.values.mean() > 20 * power.median()
    require(
        not has_echoes or radius[strongest.indices].median() < radius.quantile(0.25),
        f"The signal of {path} peaks far from the centre of its trajectory. Check that the two "
        "belong together, and set --data.axes: h for a readout's samples, w for the readouts.",
    )
