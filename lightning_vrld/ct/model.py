"""How a CT scan becomes a problem, and which views it can spare."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core import Operator, Problem, Scan, Storage
from lightning_vrld.core.angles import Directions
from lightning_vrld.core.fits import Fit
from lightning_vrld.core.problem import EVERY, Holdout
from lightning_vrld.core.slices import Array
from lightning_vrld.ct.compiled import best_projector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.ct.stripes import Rings
from lightning_vrld.sampling.contracts import Parameters

_shared_projector = lru_cache(maxsize=1)(best_projector)


@dataclass(frozen=True, kw_only=True)
class CtScan(Scan):
    """Line integrals (views, detectors).

    Args:
        geometry: Where the rays run.
        start_from: Makes the start (H, W) again, from only the views that it is given a mask of.
        ray_weights: The factors (views, detectors) by which the rays are weighted.
        rings: Refits the columns' offsets, if the scan has any.
    """

    geometry: Geometry
    start_from: Callable[[Array], Tensor]
    ray_weights: Tensor | None = None
    rings: Rings | None = None

    def refitting(self, operator: Operator, gain: float, origin: Tensor) -> Operator:
        """Hand the projector the columns' offsets."""
        assert isinstance(operator, Projector)
        if self.rings:
            operator = copy.copy(operator)
            operator.rings = replace(
                self.rings, effects=gain * self.rings.effects.to(operator.device)
            )
        return operator

    def refitted(self, parameters: Parameters) -> tuple[Fit, ...]:
        """Report the offsets."""
        assert self.rings
        return (self.rings.stripes.fit(parameters["offsets"].numpy()),)

    def holdout(self, problem: Problem) -> Holdout | None:
        """Leave out whole views."""
        rays = self.geometry
        left_out = of_views(rays.angles, len(problem.subsets))
        if not left_out.any():
            return None
        start = self.start_from(~left_out.numpy()).to(problem.guess)[None]
        guess = problem.gain * start + problem.origin
        frequencies = torch.fft.rfftfreq(rays.detectors, rays.spacing)
        words = f"{int(left_out.sum())} of {len(left_out)} views"
        return Holdout(left_out[:, None], guess, frequencies, words)

    def operator(self, channels: int, device: torch.device, storage: Storage) -> Projector:
        """Return the projector. Slices of one geometry, with no weights, share it and its step."""
        build = _shared_projector if self.ray_weights is None else best_projector
        return build(self.geometry, self.ray_weights, device)


def of_views(angles: tuple[float, ...], subsets: int) -> Tensor:
    """Mark (views,) evenly spaced ones, or those beside a missing wedge, as they are most like it.

    A view goes with any that is opposite to it, which would give it away. The sampler deals the
    views into so many `subsets`, and these must lose about as many each, or its steps are unstable.
    """
    directions = Directions.of(angles)
    numbers, total = directions.numbers, directions.total
    if total < 4:
        return torch.zeros(len(angles), dtype=torch.bool)
    if directions.has_wedge:
        from_an_end = np.minimum(numbers, total - 1 - numbers)
        return torch.from_numpy(from_an_end < max(1, total // (2 * EVERY)))
    members = np.zeros((total, subsets))
    np.add.at(members, (numbers, np.arange(len(angles)) % subsets), 1)
    lost = np.zeros(subsets)
    chosen: list[int] = []
    for run in np.array_split(np.arange(total), round(total / EVERY)):
        apart = run[run > max(chosen, default=-1) + 1]  # No neighbours are both left out.
        nearest = sorted(apart, key=lambda number: abs(number - run.mean()))
        chosen.append(min(nearest, key=lambda number: members[number] @ lost))
        lost += members[chosen[-1]]
    return torch.from_numpy(np.isin(numbers, chosen))
