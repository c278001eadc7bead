"""From the data of principal coils to a scan's maps, phase and first guess."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core import Operator
from lightning_vrld.core.grids import centre_of, to_kspace
from lightning_vrld.core.operator import Weight
from lightning_vrld.core.solvers import conjugate_gradient
from lightning_vrld.mri import coil_maps
from lightning_vrld.mri.coil_maps import MAX_CALIBRATION, calibration_width
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import mix
from lightning_vrld.mri.encoding import MultiCoil, fold, side_by_side
from lightning_vrld.mri.model import MriScan, NonCartesianScan
from lightning_vrld.mri.nlinv import CoarseFit, fit_centre
from lightning_vrld.mri.non_cartesian import NonCartesianKspace
from lightning_vrld.mri.trajectory import NonCartesian
from lightning_vrld.mri.undersampling import Grid, root_sum_of_squares

DISTRUSTED = "the readouts disagree near the centre of k-space, so it was given less weight"


def cartesian_scan(
    grid: Grid,
    compression: Tensor,
    noise: Noise,
    sets: int | None,
    given: Tensor | None,
    **fields: Any,
) -> MriScan:
    """Take the `given` maps, or find them in a reference scan or else in the ACS region."""
    kspace, points, maps = mix(compression, grid.kspace), grid.points, given
    width, unfolded = calibration_width(points, MAX_CALIBRATION), kspace
    if maps is None and grid.reference is not None:
        maps = coil_maps.find_maps(
            mix(compression, grid.reference), grid.calibration_points, noise, sets
        )
    if maps is None:
        maps = coil_maps.find_maps(kspace, points, noise, sets)
    else:
        # Maps from elsewhere say nothing of phase and scale, which a SENSE image then gives.
        joined = side_by_side(maps, maps[:, 0])[0]
        operator = MultiCoil(noise.whitened(joined), points, channels=2)
        image = _least_squares(operator, operator.gather(noise.whitened(kspace)))
        unfolded, width = to_kspace(fold(joined * image, points.shape)), MAX_CALIBRATION
        fields["scale_by"] = _unshaded(root_sum_of_squares(unfolded), given)
    maps, phase, eigenvalue_weight = side_by_side(
        maps, coil_maps.smooth_phase(unfolded, maps, width)
    )
    # The maps are whitened with the data, so the image keeps the input's units.
    return MriScan(
        maps=noise.whitened(maps) * phase,
        phase=phase,
        eigenvalue_weight=eigenvalue_weight,
        mask=points,
        y=MultiCoil(maps, points).gather(noise.whitened(kspace)),
        guess=_unshaded(root_sum_of_squares(grid.kspace), given),
        support=None if given is None else (maps != 0).any(0),
        **fields,
    )


def non_cartesian_scan(
    non_cartesian: NonCartesianKspace,
    compression: Tensor,
    noise: Noise,
    sets: int | None,
    given: Tensor | None,
    **fields: Any,
) -> NonCartesianScan:
    """Complete the centre of k-space on a grid, and find maps there unless they are `given`."""
    samples, trajectory = mix(compression, non_cartesian.kspace), non_cartesian.trajectory
    white = noise.whitened(samples)
    fit = fit_centre(white, trajectory, tuple(min(23, side / 2) for side in trajectory.shape))
    kspace = samples.new_zeros(len(samples), *trajectory.shape)
    centre_of(kspace, fit.images.shape[1:]).copy_(to_kspace(noise.coloured(fit.images)))
    width = min(MAX_CALIBRATION, 2 * min(trajectory.shape) // 3)
    points = torch.zeros(trajectory.shape, dtype=torch.bool)
    centre_of(points, (width, width)).fill_(True)
    maps = coil_maps.find_maps(kspace, points, noise, sets) if given is None else given
    maps, phase, eigenvalue_weight = side_by_side(maps, coil_maps.smooth_phase(kspace, maps, width))
    maps, data_weights = (
        noise.whitened(maps) * phase,
        _data_weights(fit, trajectory.positions, noise.std),
    )
    fields["assumed"] = (
        (DISTRUSTED,) if data_weights.min() < 0.2 else ()
    ) + trajectory.directions.words()
    fields["flags"] += ("missing_wedge",) if trajectory.directions.has_wedge else ()
    # An error that neighbouring samples share does not average out over them.
    independence = 1 / (1 + fit.shared * (trajectory.density - 1) * data_weights.square())
    data_weights = data_weights * independence.sqrt()
    image = _least_squares(NonCartesian(maps, trajectory, 2), white, 1 / trajectory.density)
    return NonCartesianScan(
        maps=maps,
        phase=phase,
        eigenvalue_weight=eigenvalue_weight,
        trajectory=trajectory,
        readouts=non_cartesian.readouts,
        data_weights=data_weights,
        independence=float(independence.mean()),
        y=white * data_weights,
        guess=_unshaded(
            torch.linalg.vector_norm(trajectory.gridded(non_cartesian.kspace), dim=0), given
        ),
        support=None if given is None else (maps != 0).any(0),
        scale_by=fold(image.abs().square(), trajectory.shape).sqrt(),
        **fields,
    )


def _unshaded(image: Tensor, maps: Tensor | None) -> Tensor:
    """Divide a root sum of squares (H, W) by that of any given maps (sets, coils, H, W)."""
    if maps is None:
        return image
    shading: Tensor = torch.linalg.vector_norm(maps, dim=1).amax(0)
    return image * (shading > 0) / shading.clamp(min=0.05)


def _data_weights(fit: CoarseFit, positions: Tensor, noise_std: float) -> Tensor:
    """Return the noise level over each sample's error (points,), by the misfit at its radius.

    Near the centre, readouts disagree by a share of their signal, and so by far more than noise:
    gradients lag, and the spins settle or move.
    """
    radius = positions.norm(dim=1)
    rings = (2 * radius[fit.used].log1p()).long()
    counts = torch.bincount(rings)
    radii, misfits = (
        (torch.bincount(rings, values) / counts)[counts > 0]
        for values in (radius[fit.used], fit.misfit)
    )
    excess = (misfits / noise_std**2).clamp(min=1).log()
    beyond = 2 * math.ceil(radii[-1] + 1)
    logs = np.interp(radius, [*radii.tolist(), beyond], [*excess.tolist(), 0])
    return torch.from_numpy(np.exp(-logs / 2)).float()


def _least_squares(operator: Operator, y: Tensor, weight: Weight = 1.0) -> Tensor:
    """Return a complex image (H, W) that fits data (coils, points). Stopping early tames noise."""

    def normal(x: Tensor) -> Tensor:
        return operator.normal(x, operator.everything, weight) + 0.003 * x

    return torch.complex(*conjugate_gradient(normal, operator.adjoint(y[None] * weight), 12)[0])
