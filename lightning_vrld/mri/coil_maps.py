"""Estimate coil maps and the image's smooth phase from the centre of k-space."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.inverse.grids import blurred, centre_of
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import coil_power
from lightning_vrld.mri.espirit import eigenmaps, untangled

MIN_CALIBRATION = 6
FAIR_CALIBRATION = 8
"""What a default centre is widened to, if it falls short of the minimum."""
MAX_CALIBRATION = 24
GRID = 96
"""Maps are smooth, so they are found on a grid of at most this side, and interpolated."""
FOLDED = 1e-4
"""The share of the centre's energy that a second set must explain, to be taken unasked."""


def calibration_width(points: Tensor, most: int) -> int:
    """Return the side, up to `most`, of the largest fully measured square at the centre."""
    for width in range(min(most, *points.shape), 0, -1):
        if centre_of(points, (width, width)).all():
            return width
    return 0


def calibration_shape(points: Tensor, most: int = MAX_CALIBRATION) -> tuple[int, int]:
    """Stretch the central square of measured points (H, W) to up to twice its `most` side."""
    shape = [calibration_width(points, most)] * 2
    for axis in (0, 1):
        while shape[axis] < min(2 * most, points.shape[axis]):
            longer = (shape[0] + (axis == 0), shape[1] + (axis == 1))
            if not centre_of(points, longer).all():
                break
            shape[axis] += 1
    return shape[0], shape[1]


def find_maps(kspace: Tensor, points: Tensor, noise: Noise, sets: int | None) -> Tensor:
    """Return maps (sets, coils, H, W) of principal coils. Unset, the data choose the sets.

    The first set's squares sum to one. The second is at right angles to it, and fades to zero away
    from where the object folds over.
    """
    if len(kspace) == 1:
        return torch.ones_like(kspace)[None]
    shape, white = kspace.shape[1:], noise.whitened(kspace)
    grid = (min(shape[0], GRID), min(shape[1], GRID))
    values, vectors = eigenmaps(centre_of(white, calibration_shape(points)), grid, noise.std)
    images = blurred(centre_of(white, grid), calibration_width(points, MAX_CALIBRATION))
    along = torch.einsum("hwcs,chw->hws", vectors.conj(), images).abs().square()
    # Few lines or motion raise the second eigenvalue too, but not so close to 1.
    folded = along[..., 1][values[..., 1] > 0.98].sum() > FOLDED * along.sum()
    # Back to the coils as they are, which give the image its units.
    if noise.whitening is not None:
        vectors = torch.linalg.qr(torch.linalg.inv(noise.whitening) @ vectors).Q
    if sets == 1 or not (sets or folded):
        return _refined(vectors[..., 0], shape)[None]
    overlap = ((values[..., 1] - 0.9) / 0.07).clamp(0, 1)
    first, second = (_refined(one_set, shape) for one_set in untangled(vectors, overlap))
    second = _normalised(second - first * (first.conj() * second).sum(0))
    return torch.stack([first, second * resampled(overlap[None] + 0j, shape).real])


def _refined(vectors: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Turn vectors (h, w, coils) of any phase into maps (coils, H, W) whose squares sum to one."""
    maps = vectors.permute(2, 0, 1)
    return _normalised(resampled(maps * torch.exp(-1j * maps[0].angle()), shape))


def _normalised(maps: Tensor) -> Tensor:
    return maps / coil_power(maps).sqrt().clamp(min=1e-6)


def resampled(maps: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Resample (coils, h, w), keeping the FFT's centre, index n // 2, in its place."""
    rows, columns = (
        (2 * ((torch.arange(fine) - fine // 2) * (coarse / fine) + coarse // 2) + 1) / coarse - 1
        for fine, coarse in zip(shape, maps.shape[1:], strict=True)
    )
    grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1).expand(2, -1, -1, -1)
    parts = torch.stack([maps.real, maps.imag])
    return torch.complex(*F.grid_sample(parts, grid, "bilinear", "border", align_corners=False))


def smooth_phase(kspace: Tensor, maps: Tensor, width: int) -> Tensor:
    """Return the phase (sets, H, W), of modulus one, of the images of the central square."""
    return torch.exp(1j * (blurred(kspace, width) * maps.conj()).sum(1).angle())
