"""Simulate a CT scan of a finished image."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import half_circle
from lightning_vrld.ct.model import CtScan
from lightning_vrld.ct.projector import Projector
from lightning_vrld.inverse import Storage
from lightning_vrld.simulation import Simulation


@dataclass(frozen=True, kw_only=True)
class SimulatedCt(Simulation):
    """A parallel beam over half a circle."""

    baseline, example = "FBP", "ct"

    views: int = 180

    def _operator(self, shape: tuple[int, ...], storage: Storage) -> Projector:
        return CompiledProjector(half_circle(shape, self.views))

    def _scan(self, operator: Projector, y: Tensor, **fields: Any) -> CtScan:
        return CtScan(geometry=operator.geometry, y=y, guess=fbp(y, operator.geometry), **fields)
