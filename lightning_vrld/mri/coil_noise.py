"""The noise in measured k-space."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.inverse.grids import central
from lightning_vrld.readers.bart import COIL_DIMENSION, open_cfl
from lightning_vrld.readers.npy import open_npy
from lightning_vrld.readers.reader import MAX_VALUES, naming_faults


def estimate_variance(kspace: Tensor, points: Tensor) -> float:
    """Estimate each real component's noise variance from the outermost measured points.

    Signal reaches that far, but lies along a few mixes of the coils (coils, H, W), while noise
    fills them all. So the median mix is taken. With one coil the estimate errs high.
    """
    rows, columns = ((torch.arange(side) - side // 2) / side for side in points.shape)
    radius = torch.hypot(rows[:, None], columns)[points]
    edge = kspace[:, points][:, radius >= radius.quantile(0.85)].to(torch.complex128)
    powers = torch.linalg.svdvals(edge).square() / max(edge.shape)
    return max(float(powers.median()) / 2, 1e-16)


def read_noise_scan(path: Path, coils: int) -> Tensor:
    """Read noise samples (coils, samples) from a NumPy or BART file, in either axis order."""
    with naming_faults(path):
        if path.suffix.lower() not in (".cfl", ".hdr", ""):
            samples = open_npy(path)
            if samples.shape[-1] == coils != samples.shape[0]:
                samples = np.moveaxis(samples, -1, 0)
        else:
            samples = np.moveaxis(open_cfl(path), COIL_DIMENSION, 0)
        require(
            len(samples) == coils and 2 * coils**2 <= samples.size <= MAX_VALUES,
            f"data.kspace.noise_scan {path} has shape {samples.shape}, but the data need "
            f"({coils}, samples) with at least {2 * coils} samples.",
        )
        noise = torch.from_numpy(np.array(samples, dtype=np.complex128).reshape(coils, -1))
    require(
        noise.isfinite().all() and torch.linalg.matrix_rank(noise) == coils,
        f"data.kspace.noise_scan {path} has NaN, or a coil with no noise of its own. Replace it.",
    )
    return noise


def whitening(noise: Tensor) -> tuple[Tensor, float]:
    """Return the mixes (coils, coils) that whiten this noise (coils, samples), and its level."""
    covariance = noise @ noise.mH / noise.shape[1]
    power = float(covariance.diagonal().real.mean())
    mixes: Tensor = torch.linalg.inv(torch.linalg.cholesky(covariance / power))
    return mixes.to(torch.complex64), (power / 2) ** 0.5


def is_noise_only(kspace: Tensor, points: Tensor) -> bool:
    """Say whether the centre of k-space (coils, H, W) is hardly stronger than its edge."""
    centre = kspace[:, central(points.shape[0], 6), central(points.shape[1], 6)]
    return float(centre.abs().square().mean()) / 2 < 3 * estimate_variance(kspace, points)
