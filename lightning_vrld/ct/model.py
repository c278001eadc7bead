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
        gains: The factors (views, detectors) that have made the data's noise white.
    """

    geometry: Geometry
    gains: Tensor | None = None

    def operator(self, channels: int, device: torch.device, storage: Storage) -> Projector:
        """Return the projector. Slices with one geometry and no gains share it, and its step size."""
        build = _shared_projector if self.gains is None else best_projector
        return build(self.geometry, self.gains, device)
