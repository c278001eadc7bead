"""Sample any density from a stochastic gradient of its potential."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.sampling.contracts import Likelihood, Subset
from lightning_vrld.sampling.draws import Draws, normal_like
from lightning_vrld.sampling.estimators import Estimator
from lightning_vrld.sampling.langevin import Chains, langevin
from lightning_vrld.sampling.schedules import euler_level
from lightning_vrld.system.seeding import generator

BatchGradient = Callable[[Tensor, int, torch.Generator], Tensor]
"""Maps `x` (chains, ...), a batch size and a generator to the mean gradient of so many draws."""


@dataclass(frozen=True)
class Oracle(Likelihood):
    """A potential that is known through endless random draws of its gradient.

    A subset names the generator's seed, so SL-VRLD's two points see the same draws.
    """

    draw: BatchGradient

    @property
    def blocks(self) -> int:
        """So many that none is drawn twice."""
        return 2**62

    def gradient(self, x: Tensor, subset: Subset) -> Tensor:
        """Average a draw for each block of the subset."""
        return self.draw(x, len(subset), generator(subset[0], device=x.device))


def sample_density(
    gradient: BatchGradient,
    start: Tensor,
    estimator: Estimator,
    step_sizes: Sequence[float],
    seed: int = 0,
    time_averaged: bool = False,
) -> Tensor:
    """Draw samples (chains, ...) of the density exp(-f), by Langevin steps.

    Args:
        gradient: `gradient(x, batch_size, generator)` estimates the gradient of f. All of its
            randomness must come from the generator.
        start: The first positions (chains, ...).
        estimator: `SGLD`, `MLVRLD` or `SLVRLD`. An unset large batch is an ordinary one.
        step_sizes: One for each step.
        seed: Seeds the chains and the draws.
        time_averaged: Stop each chain at its own uniformly drawn time, between steps, which gives
            the law that the paper's theorems are about (its Remark 1).
    """
    require(step_sizes and min(step_sizes) > 0, "step_sizes must hold positive numbers.")
    large = estimator.large_batch_size or estimator.batch_size
    states = langevin(
        Chains(start),
        [euler_level(size) for size in step_sizes],
        likelihood=Oracle(gradient),
        estimator=replace(estimator, large_batch_size=large),
        draws=Draws("random", seed),
        generators=[generator(seed, 0, device=start.device)],
    )
    random, total = generator(seed, 1, device=start.device), math.fsum(step_sizes)
    stops = start.new_empty(len(start), *[1] * (start.ndim - 1)).uniform_(
        0, total, generator=random
    )
    noise, samples, begins = (
        normal_like(start, [random]),
        start,
        itertools.accumulate(step_sizes, initial=0.0),
    )
    for chains, begin in zip(states, begins, strict=False):
        assert chains.estimate is not None
        if time_averaged:
            elapsed, last = (stops - begin).clamp(min=0), chains.estimate
            between = last.position - elapsed * last.gradient + (2 * elapsed).sqrt() * noise
            samples = torch.where(stops >= begin, between, samples)
    return samples if time_averaged else chains.position
