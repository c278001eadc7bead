"""How a CT scan becomes a problem."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from lightning_vrld.ct.compiled import best_projector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.inverse import Scan, Storage

_shared_projector = lru_cache(maxsize=1)(best_projector)


@dataclass(frozen=True, kw_only=True)
class CtScan(Scan):
    """Line integrals (views, detectors).

    Args:
        geometry: Where the rays run.
        gains: The factors (views, detectors) by which the rays are weighted.
        bias: How far (H, W) matter outside the detector's view may have shifted each output pixel.
    """

    geometry: Geometry
    gains: Tensor | None = None
    bias: Tensor | None = None

    def output_noise(self, residual: float) -> float | Tensor:
        """All chains start from one guess of the unseen matter, so they do not show its error."""
        return 0.0 if self.bias is None else self.bias * self.unit

    def operator(self, channels: int, device: torch.device, storage: Storage) -> Projector:
        """Return the projector. Slices of one geometry, with no gains, share it and its step."""
        build = _shared_projector if self.gains is None else best_projector
        return build(self.geometry, self.gains, device)
