"""How close one image is to its target."""

import math

from skimage import metrics
from torch import Tensor

MAX_PSNR = 200.0
"""Stands in for infinity, which JSON cannot hold and which would swamp a mean."""


def mse(image: Tensor, target: Tensor) -> float:
    """Return the mean square error of an image (H, W), in its units squared."""
    return float((image.double() - target.double()).square().mean())


def psnr(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W), with the target's max - min as the range."""
    span = float(target.max()) - float(target.min())
    return -10 * math.log10(max(mse(image, target) / span**2, 10 ** (-MAX_PSNR / 10)))


def ssim(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W) as fastMRI does: scikit-image's defaults, up to the target's peak.

    The range of a target with negative values, such as Hounsfield units, starts at the lowest.
    """
    span = float(target.max()) - min(float(target.min()), 0)
    pair = (values.double().cpu().numpy() / span for values in (image, target))
    return float(metrics.structural_similarity(*pair, data_range=1.0))


def scores(image: Tensor, target: Tensor) -> dict[str, float]:
    """Return the PSNR, SSIM and MSE of an image (H, W)."""
    return {"psnr": psnr(image, target), "ssim": ssim(image, target), "mse": mse(image, target)}
