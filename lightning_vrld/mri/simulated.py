"""Simulate an MRI scan of a finished image."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from lightning_vrld.core import Storage
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.model import MriScan
from lightning_vrld.simulation import Simulation

_cached_maps = lru_cache(maxsize=1)(birdcage_maps)


@dataclass(frozen=True, kw_only=True)
class SimulatedMri(Simulation):
    """Birdcage coils and a mask on a Cartesian grid."""

    name = "mri"
    baseline, complex_images, example = "Zero-filled", True, "mri"

    coils: int
    mask: MaskSettings

    def _pattern(self, shape: tuple[int, ...]) -> Tensor:
        return self.mask.pattern(shape)

    def _operator(self, shape: tuple[int, ...], storage: Storage) -> MultiCoil:
        return MultiCoil(_cached_maps(self.coils, shape, storage), self._pattern(shape))

    def _scan(self, operator: MultiCoil, y: Tensor, **fields: Any) -> MriScan:
        maps, mask = operator.maps, operator.mask
        fields["facts"]["acceleration"] = mask.numel() / int(mask.sum())
        guess = torch.hypot(*MultiCoil(maps, mask, channels=2).adjoint(y[None])[0])
        return MriScan(maps=maps, mask=mask, y=y, guess=guess, **fields)
