"""Synthetic phase, so that magnitude images can train a complex prior (Luo et al. 2023)."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from lightning_vrld.data.fields import smooth_field


def with_made_up_phase(image: Tensor, random: np.random.Generator) -> Tensor:
    """Give a magnitude image (H, W), whose peak is near 1, a phase such as scanners measure."""
    strength = 2 ** random.uniform(-3, 1)
    phase = sum(
        smooth_field(image.shape, cells, random) * (strength * random.uniform(0, most))
        for cells, most in ((2, 2.0), (7, 0.7), (24, 0.2))
    )
    if random.random() < 0.45:
        for _ in range(random.integers(1, 4)):
            phase = phase + _tissue(image, random) * random.normal(0, 0.9)
    if random.random() < 0.4:
        along = 1 + random.uniform(0, 0.5) * smooth_field(image.shape, 5, random)
        phase = phase + _rim(image, random) * along * random.uniform(-math.pi, math.pi)
    if random.random() < 0.3:
        phase = phase + _eddies(image.shape, random)
    return torch.polar(image, torch.as_tensor(phase))


def _tissue(image: Tensor, random: np.random.Generator) -> Tensor:
    """Mark (H, W) some of the places of one brightness. Fat is out of phase, up to its edges."""
    calm = F.avg_pool2d(image[None], 3, 1, 1)[0]
    brighter = torch.sigmoid((calm - random.uniform(0.15, 0.9)) / random.uniform(0.01, 0.08))
    somewhere = smooth_field(image.shape, random.uniform(2, 10), random) + random.uniform(-1, 1.5)
    return brighter * torch.sigmoid(4 * somewhere)


def _rim(image: Tensor, random: np.random.Generator) -> Tensor:
    """Mark (H, W) the body's outer few pixels, such as the scalp."""
    body = ndimage.binary_fill_holes(F.avg_pool2d(image[None], 2, ceil_mode=True)[0].numpy() > 0.12)
    depth = 2 * torch.from_numpy(ndimage.distance_transform_edt(body)).float()
    depth = F.interpolate(depth[None, None], image.shape, mode="bilinear")[0, 0]
    return torch.sigmoid((random.uniform(4, 12) - depth) / random.uniform(0.3, 1.5))


def _eddies(shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
    """Return a phase (H, W) that turns quickly in a few places, as it does near air."""
    places = (smooth_field(shape, random.uniform(6, 20), random) - 0.8).clamp(min=0)
    return places.square() * random.normal(0, 2)
