"""Vary training slices and their crops, so that one prior serves many scanners."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.grids import blurred, centre_of, to_images, to_kspace
from lightning_vrld.io.images import resize
from lightning_vrld.priors.protocol import peak
from lightning_vrld.train.synthetic import smooth_field, white_field, with_made_up_phase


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


@dataclass(frozen=True)
class Variation:
    """What is done to a whole slice before it is cropped. `TrainingDataModule` has the fields."""

    vary: float = 0.0
    made_up_phase: bool = False
    relative_phase: bool = False
    quantile: float = 0.995
    real_share: float = 0.2

    def __call__(self, image: Tensor, random: np.random.Generator) -> Tensor:
        """Change an image (H, W) whose peak is 1, and keep that peak."""
        if self.made_up_phase and self.relative_phase and random.random() < self.real_share:
            return image.to(torch.complex64)
        varied = self.vary > 0 and random.random() < self.vary
        if varied:
            image = _shaded(image if image.is_complex() else _recontrasted(image, random), random)
            image = image / (peak(image, self.quantile) or 1.0)
        if self.made_up_phase:
            image = with_made_up_phase(image, random)
        if varied:
            image = _noisy(_coarsened(image, random), random)
        if self.relative_phase:
            # As `predict` does, from as many lines as scans have at their centre.
            lines = min(int(random.integers(8, 36)), 24)
            image = image * blurred(to_kspace(image), lines).sgn().conj()
        return image


def _recontrasted(image: Tensor, random: np.random.Generator) -> Tensor:
    """Bend the grey scale, at times so far that tissues swap places. Air stays dark."""
    image = image.clamp(min=0) ** (2 ** random.uniform(-0.5, 0.5))
    if random.random() < 0.35:
        turns, shift = random.uniform(3, 8), random.uniform(0, 2 * np.pi)
        image = image * torch.exp(random.uniform(0, 0.6) * torch.sin(turns * image + shift))
    return image


def _shaded(image: Tensor, random: np.random.Generator) -> Tensor:
    """Brighten some parts, as coils do the tissue near them."""
    field = smooth_field(image.shape, random.uniform(1, 5), random)
    return image * torch.exp(random.uniform(0, 0.45) * field)


def _coarsened(image: Tensor, random: np.random.Generator) -> Tensor:
    """At times measure fewer lines, and not as many along each axis."""
    if random.random() < 0.6:
        return image
    rows, columns = (max(1, round(side * 2 ** random.uniform(-1.1, 0))) for side in image.shape)
    return cut_kspace(image, (rows, columns))


def _noisy(image: Tensor, random: np.random.Generator) -> Tensor:
    """At times add the white noise that even a full scan has."""
    if random.random() < 0.55:
        return image
    noise = white_field((2, *image.shape), random) * 2 ** random.uniform(-9, -5)
    return image + (torch.complex(*noise) if image.is_complex() else noise[0])
