"""Make a training slice look as if another scanner had measured it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.data.augment import cut_kspace
from lightning_vrld.data.fields import smooth_field, white_field
from lightning_vrld.data.phase import with_made_up_phase
from lightning_vrld.inverse.grids import blurred, to_kspace
from lightning_vrld.priors.scaling import peak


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
