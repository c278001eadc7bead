"""How an MRI scan becomes a problem, and a solution an image."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.inverse import Scan, Storage
from lightning_vrld.mri import coils
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.sampling.contracts import Denoiser


@dataclass(frozen=True, kw_only=True)
class MriScan(Scan):
    """K-space (coils, points).

    Args:
        maps: Coil sensitivities (coils, H, W).
        mask: The measured points (H, W).
        phase: The smooth phase (H, W), of modulus one, that has been folded into the maps.
        imaginary: Extends a magnitude prior to complex images. Unset: the image is real.
        floor: The level that noise gives empty space in a root sum of squares of the coils.
    """

    maps: Tensor
    mask: Tensor
    phase: Tensor | None = None
    imaginary: Callable[[Denoiser], Denoiser] | None = None
    floor: float = 0.0

    def suited(self, prior: Denoiser, channels: int, energy: float | None) -> tuple[Scan, Denoiser]:
        """Compress the coils, and leave the phase to whichever of the maps and prior knows it."""
        maps, y, guess = self.maps, self.y, self.guess
        if energy is not None:
            mixes = coils.balanced(coils.principal_coils(maps, energy))
            maps, y = coils.mix(mixes, maps), coils.mix(mixes, y)
        if channels == 2 and self.phase is not None:
            maps, guess = maps * self.phase.conj(), guess * self.phase
        if channels == 1 and self.imaginary:
            prior = self.imaginary(prior)
        return replace(self, maps=maps, y=y, guess=guess), prior

    def operator(self, channels: int, device: torch.device, storage: Storage) -> MultiCoil:
        """Return the encoding of real or of complex images."""
        return MultiCoil(
            storage.keep(self.maps), self.mask, 2 if self.imaginary else channels, device
        )

    def _magnitude(self, x: Tensor) -> Tensor:
        return (x.square().sum(1) + self.floor**2).sqrt() if x.shape[1] == 2 else x[:, 0]
