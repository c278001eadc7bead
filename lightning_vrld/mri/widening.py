"""Find the field that a non-Cartesian scan's object needs."""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from lightning_vrld.core.grids import blurred, frequencies, to_kspace
from lightning_vrld.mri.coil_noise import estimate_variance
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.nlinv import fit_centre
from lightning_vrld.mri.non_cartesian import NonCartesianKspace
from lightning_vrld.mri.trajectory import Trajectory

WIDEST = 2.125
FACTORS = (1, 1.2, 1.44, 1.73, WIDEST)
"""The factors by which a field may grow."""


def widened(data: NonCartesianKspace) -> NonCartesianKspace:
    """Widen the field until it holds the object, or what lies outside would streak through it."""
    shape = data.trajectory.shape
    if (factor := _factor(data)) == 1:
        return data
    trajectory = _grown(data.trajectory, factor)
    gain = (math.prod(shape) / math.prod(trajectory.shape)) ** 0.5
    words = "the object is wider than the image, so {} by {} pixels were reconstructed"
    return replace(
        data,
        kspace=data.kspace * gain,
        trajectory=trajectory,
        noise_gain=data.noise_gain * gain,
        assumed=(*data.assumed, words.format(*trajectory.shape)),
    )


def _factor(data: NonCartesianKspace) -> float:
    """Find how much wider than its field the object is, from coarse fits on wider fields.

    Any wider field fits somewhat better, as it takes up the readouts' errors. And where the samples
    are too sparse for it, it shows copies of the object. So both the fit and its image must agree.
    """
    samples = mix(principal_coils(data.centre, 1 - 1e-9)[:4], data.kspace)
    reach = min(14, min(data.trajectory.shape) / 2)
    # The very centre never fits well.
    ring = data.trajectory.positions.norm(dim=1) > reach / 3

    @cache
    def fit(factor: float) -> tuple[float, Tensor]:
        found = fit_centre(samples, _grown(data.trajectory, factor), (reach * factor,) * 2)
        return float(found.misfit[ring[found.used]].mean()), found.images

    noise = 4 * estimate_variance(data.kspace, data.coverage)
    if not (fit(1)[0] > noise and fit(1)[0] > 3 * fit(WIDEST)[0]):
        return 1
    least, images = fit(WIDEST)
    image = blurred(to_kspace(images), 2 * len(images[0]) // 3).norm(dim=0)
    rows, columns = (2 * along.abs() for along in frequencies(image.shape))
    bright = WIDEST * torch.maximum(rows, columns)[image > 0.2 * image.max()].max()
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
