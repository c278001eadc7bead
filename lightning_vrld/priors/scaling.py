"""How an image in the scanner's units maps to the range that a prior was trained on."""

import torch
from torch import Tensor


def peak(image: Tensor, quantile: float) -> float:
    """Return the magnitude that is scaled to 1: a high quantile, so hot pixels do not set it."""
    magnitudes = image.abs().flatten()
    rank = max(1, round(quantile * len(magnitudes)))
    highest = float(magnitudes.max())
    level = float(magnitudes.cpu().kthvalue(rank).values)
    # In a nearly empty image the quantile falls on the background.
    return level if level > 0.1 * highest else highest


def to_prior_range(image: Tensor, level: float, relative_phase: bool = False) -> Tensor:
    """Scale an image (H, W) to (channels, H, W), given its peak level.

    A real image maps from [0, level] to [-1, 1]. A complex one has no offset, and its two parts
    become two channels on [-2, 2], so that a step of noise means the same for both kinds. With
    `relative_phase` it is nearly real, and its real part is offset as a real image is.
    """
    scaled = 2 * image / (level or 1.0)
    if not image.is_complex():
        return scaled[None] - 1
    return torch.stack([scaled.real - float(relative_phase), scaled.imag])
