"""Simulate a CT scan of a finished image."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from lightning_vrld.core import Storage
from lightning_vrld.core.slices import Array
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry, half_circle
from lightning_vrld.ct.model import CtScan
from lightning_vrld.ct.projector import Projector
from lightning_vrld.simulation import Simulation


@dataclass(frozen=True, kw_only=True)
class SimulatedCt(Simulation):
    """A parallel beam over half a circle."""

    name, baseline, example = "ct", "FBP", "ct"

    views: int = 180

    def _operator(self, shape: tuple[int, ...], storage: Storage) -> Projector:
        return CompiledProjector(half_circle(shape, self.views))

    def _scan(self, operator: Projector, y: Tensor, **fields: Any) -> CtScan:
        rays = operator.geometry
        again = partial(_start_from, y, rays)
        return CtScan(geometry=rays, y=y, guess=fbp(y, rays), start_from=again, **fields)


def _start_from(y: Tensor, geometry: Geometry, kept: Array) -> Tensor:
    return fbp(y[kept], geometry.of_views(kept))
