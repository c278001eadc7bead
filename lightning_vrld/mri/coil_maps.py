"""Estimate coil maps and the image's smooth phase from the centre of k-space."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.inverse.grids import central, to_images

MIN_CALIBRATION = 6
FAIR_CALIBRATION = 8
"""What a default centre is widened to, if it falls short of the minimum."""
MAX_CALIBRATION = 24
GRID = 96
"""Maps are smooth, so they are found on a grid of at most this side, and interpolated."""


def espirit(kspace: Tensor, width: int, version: int) -> Tensor:
    """Return maps (coils, H, W), whose squares sum to one, from a central square of k-space.

    The first coil is the reference for the phase, so it should see the whole image.
    """
    if len(kspace) == 1:
        return torch.ones_like(kspace)
    import sigpy.mri  # Slow to import.

    height, breadth = kspace.shape[1:]
    coarse = kspace[:, central(height, min(height, GRID)), central(breadth, min(breadth, GRID))]
    # A kernel that is wide for its region spans too little of the signal. One of 2 is too small
    # to follow the coils, and is the last resort.
    least = 3 if width > MIN_CALIBRATION and version > 1 else 2
    found = sigpy.mri.app.EspiritCalib(
        coarse.contiguous().numpy(),
        calib_width=width,
        kernel_width=min(6, max(least, width // 3)),
        crop=0.0,  # Cropped maps can be silently empty. The prior knows about background.
        max_iter=30,
        show_pbar=False,
    ).run()
    maps = _interpolate(torch.from_numpy(found.copy()).nan_to_num(), (height, breadth))
    normalised: Tensor = maps / torch.linalg.vector_norm(maps, dim=0).clamp(min=1e-6)
    return normalised


def _interpolate(maps: Tensor, shape: tuple[int, int]) -> Tensor:
    """Resample (coils, h, w), keeping the FFT's centre, index n // 2, in its place."""
    rows, columns = (
        (2 * ((torch.arange(fine) - fine // 2) * (coarse / fine) + coarse // 2) + 1) / coarse - 1
        for fine, coarse in zip(shape, maps.shape[1:], strict=True)
    )
    grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1).expand(2, -1, -1, -1)
    parts = torch.stack([maps.real, maps.imag])
    return torch.complex(*F.grid_sample(parts, grid, "bilinear", "border", align_corners=False))


def smooth_phase(kspace: Tensor, maps: Tensor, width: int) -> Tensor:
    """Return the phase (H, W), of modulus one, of the image that the central square gives."""
    rows, columns = (
        torch.cos(torch.pi * ((torch.arange(side) - side // 2) / (width + 1)).clamp(-0.5, 0.5))
        for side in kspace.shape[1:]
    )
    blurred = (to_images(kspace * rows[:, None] * columns) * maps.conj()).sum(0)
    return torch.exp(1j * blurred.angle())
