"""Smooth random fields, which shading, phase and synthetic objects are built from."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def white_field(shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
    """Draw standard normal values."""
    return torch.from_numpy(random.standard_normal(shape, dtype=np.float32))


def smooth_field(shape: tuple[int, ...], cells: float, random: np.random.Generator) -> Tensor:
    """Draw a field (H, W) of about unit spread, that turns about `cells` times across the image."""
    coarse = tuple(2 + round(cells * side / max(shape)) for side in shape)
    knots = white_field((1, 1, *coarse), random)
    # Bicubic is slow, so it stops at a grid on which the rest can be linear.
    knots = F.interpolate(knots, scale_factor=4, mode="bicubic", align_corners=True)
    return F.interpolate(knots, tuple(shape), mode="bilinear", align_corners=True)[0, 0]
