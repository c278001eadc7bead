"""Random crops of a training slice, varied so that one prior serves many scanners."""

import cmath
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.inverse.grids import centre_of, to_images, to_kspace
from lightning_vrld.readers.images import resize


def random_crop(image: Tensor, size: int, random: np.random.Generator) -> Tensor:
    """Cut a square (size, size) from an image (H, W), padding with zeros if it is too small."""
    rows, columns = (max(0, size - side) for side in image.shape)
    image = F.pad(image, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))
    top, left = (random.integers(side - size + 1) for side in image.shape)
    return image[top : top + size, left : left + size]


def cut_kspace(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Shrink an image (H, W) to `shape` as a scanner with coarser pixels would."""
    kspace = centre_of(to_kspace(image), shape)
    zoomed: Tensor = to_images(kspace) * (kspace.numel() / image.numel()) ** 0.5
    return zoomed if image.is_complex() else zoomed.abs()


def sharp_zoom(image: Tensor, factor: float) -> Tensor:
    """Shrink an image (H, W) by cutting its k-space.

    Resized pictures have little detail at their finest scale. Measured scans have much more.
    """
    return cut_kspace(image, tuple(max(1, round(side * factor)) for side in image.shape))


def augmented_crop(
    image: Tensor, size: int, random: np.random.Generator, keep_phase: bool = False
) -> Tensor:
    """Cut a square (size, size) from an image (H, W) after a random zoom, turn and gain.

    Measured data come at any resolution and orientation, and their peak is only estimated.
    """
    if keep_phase and image.is_complex() and not image.imag.any():  # It must stay exactly real.
        return augmented_crop(image.real, size, random).to(image.dtype)
    if random.random() < 0.6:
        zoom = sharp_zoom if random.random() < 0.6 else resize
        image = zoom(image, 2 ** random.uniform(-1.1, 0))
    crop = torch.rot90(random_crop(image, size, random), int(random.integers(4)))
    if random.random() < 0.5:
        crop = crop.flip(-1)
    gain = 2 ** random.uniform(-0.4, 0.4)
    spun = crop.is_complex() and not keep_phase
    return crop * (cmath.rect(gain, random.uniform(0, math.tau)) if spun else gain)
