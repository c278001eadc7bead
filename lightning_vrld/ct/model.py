"""How a CT scan becomes a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from lightning_vrld.ct import leaving_out
from lightning_vrld.ct.compiled import best_projector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.inverse import Problem, Scan, Storage
from lightning_vrld.inverse.holdout import Holdout
from lightning_vrld.readers.reader import Array

_shared_projector = lru_cache(maxsize=1)(best_projector)


@dataclass(frozen=True, kw_only=True)
class CtScan(Scan):
    """Line integrals (views, detectors).

    Args:
        geometry: Where the rays run.
        start_from: Makes the start (H, W) again, from only the views that it is given a mask of.
        ray_weights: The factors (views, detectors) by which the rays are weighted.
        bias: How far (H, W) matter outside the detector's view may have shifted each output pixel.
    """

    geometry: Geometry
    start_from: Callable[[Array], Tensor]
    ray_weights: Tensor | None = None
    bias: Tensor | None = None

    def output_noise(self, residual: float) -> float | Tensor:
        """All chains start from one guess of the unseen matter, so they do not show its error."""
        return 0.0 if self.bias is None else self.bias * self.unit

    def holdout(self, problem: Problem) -> Holdout | None:
        """Leave out whole views."""
        rays = self.geometry
        left_out = leaving_out.of_views(rays.angles, len(problem.subsets))
        if not left_out.any():
            return None
        start = self.start_from(~left_out.numpy()).to(problem.guess)[None]
        guess = problem.gain * start + problem.origin
        frequencies = torch.fft.rfftfreq(rays.detectors, rays.spacing)
        words = f"{int(left_out.sum())} of {len(left_out)} views"
        return Holdout(left_out[:, None], guess, frequencies, words)

    def operator(self, channels: int, device: torch.device, storage: Storage) -> Projector:
        """Return the projector. Slices of one geometry, with no gains, share it and its step."""
        build = _shared_projector if self.ray_weights is None else best_projector
        return build(self.geometry, self.ray_weights, device)
