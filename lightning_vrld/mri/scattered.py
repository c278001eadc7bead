"""Bring non-Cartesian k-space to the samples and the field that it is reconstructed from."""

import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.inverse.grids import blurred, to_kspace
from lightning_vrld.mri.coil_noise import Coverage, estimate_variance
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.joint import fit_centre
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.placing import Placement
from lightning_vrld.mri.trajectory import Trajectory
from lightning_vrld.readers.slices import ScatteredSlice

WIDEST = 2.125
FACTORS = (1, 1.2, 1.44, 1.73, WIDEST)
"""The factors by which a field may grow."""


@dataclass(frozen=True)
class Scatter:
    """Samples (coils, points) along a trajectory. The other fields are those of a `Grid`."""

    kspace: Tensor
    trajectory: Trajectory
    unit: float
    crop: tuple[int, ...]
    noise_gain: float = 1.0
    assumed: tuple[str, ...] = ()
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


def to_scatter(raw: ScatteredSlice, placed: Placement, mask: MaskSettings, path: Path) -> Scatter:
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
    unit = float(kspace.abs().max()) or 1.0
    trajectory, gain = Trajectory(positions, placed.shape), placed.gain
    return Scatter(kspace / unit * gain, trajectory, unit, placed.shape, gain, assumed)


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


def require_matching(scatter: Scatter, path: Path) -> None:
    """Refuse a trajectory that puts the data's echoes far from the centre of k-space."""
    power, radius = scatter.kspace.abs().square().sum(0), scatter.trajectory.radius
    strongest = power.topk(max(1, len(power) // 200))
    has_echoes = strongest.values.mean() > 20 * power.median()
    require(
        not has_echoes or radius[strongest.indices].median() < radius.quantile(0.25),
        f"The signal of {path} peaks far from the centre of its trajectory. Check that the two "
        "belong together, and set --data.axes: h for a readout's samples, w for the readouts.",
    )


def widened(scatter: Scatter) -> Scatter:
    """Widen the field until it holds the object, or what lies outside would streak through it."""
    shape = scatter.trajectory.shape
    if (factor := _factor(scatter)) == 1:
        return scatter
    trajectory = _grown(scatter.trajectory, factor)
    gain = (math.prod(shape) / math.prod(trajectory.shape)) ** 0.5
    words = "the object is wider than the image, so {} by {} pixels were reconstructed"
    return replace(
        scatter,
        kspace=scatter.kspace * gain,
        trajectory=trajectory,
        noise_gain=scatter.noise_gain * gain,
        assumed=(*scatter.assumed, words.format(*trajectory.shape)),
    )


def _factor(scatter: Scatter) -> float:
    """Find how much wider than its field the object is, from coarse fits on wider fields.

    Any wider field fits somewhat better, as it takes up the readouts' errors. And where the samples
    are too sparse for it, it shows copies of the object. So both the fit and its image must agree.
    """
    samples = mix(principal_coils(scatter.centre, 1 - 1e-9)[:4], scatter.kspace)
    reach = min(14, min(scatter.trajectory.shape) / 2)
    ring = scatter.trajectory.positions.norm(dim=1) > reach / 3  # The very centre never fits well.

    @cache
    def fit(factor: float) -> tuple[float, Tensor]:
        found = fit_centre(samples, _grown(scatter.trajectory, factor), (reach * factor,) * 2)
        return float(found.misfit[ring[found.used]].mean()), found.images

    noise = 4 * estimate_variance(scatter.kspace, scatter.coverage)
    if not (fit(1)[0] > noise and fit(1)[0] > 3 * fit(WIDEST)[0]):
        return 1
    least, images = fit(WIDEST)
    image = blurred(to_kspace(images), 2 * len(images[0]) // 3).norm(dim=0)
    rows, columns = ((torch.arange(side) - side // 2).abs() * 2 / side for side in image.shape)
    bright = WIDEST * torch.maximum(rows[:, None], columns)[image > 0.2 * image.max()].max()
    return next(
        factor
        for factor in FACTORS
        if factor >= bright and fit(factor)[0] <= max(noise, 10 * least)
    )


def _grown(trajectory: Trajectory, factor: float) -> Trajectory:
    """Add as many pixels on one side of the image as on the other."""
    sides = tuple(side + 2 * round(side * (factor - 1) / 2) for side in trajectory.shape)
    scale = torch.tensor(sides) / torch.tensor(trajectory.shape)
    return Trajectory(trajectory.positions * scale, sides)
