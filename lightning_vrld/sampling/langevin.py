"""The Langevin loop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_vrld.errors import DivergenceError
from lightning_vrld.sampling.contracts import Denoiser, Likelihood
from lightning_vrld.sampling.estimators import Estimate, Estimator
from lightning_vrld.sampling.noise import normal_like
from lightning_vrld.sampling.schedules import Level
from lightning_vrld.sampling.subsets import Draws, partition

CHECK_EVERY = 10
"""Levels between checks for divergence. A check is the only time the host waits for the device."""


@dataclass(frozen=True)
class Chains:
    """The state between levels. With the generators' states, it is all that resuming needs.

    Args:
        position: The samples (chains, ...).
        velocity: What the next step inherits from the last: its momentum and its noise's echo.
        estimate: The estimator's state.
        level: Levels done.
        step: Steps done.
        network_evaluations: Denoiser calls so far, a chain.
    """

    position: Tensor
    velocity: Tensor | None = None
    estimate: Estimate | None = None
    level: int = 0
    step: int = 0
    network_evaluations: int = 0

    @property
    def block_evaluations(self) -> int:
        """Block gradients computed so far, a chain."""
        return self.estimate.evaluations if self.estimate else 0


def langevin(
    chains: Chains,
    levels: Sequence[Level],
    *,
    likelihood: Likelihood,
    estimator: Estimator,
    draws: Draws,
    generators: Sequence[torch.Generator],
    denoiser: Denoiser | None = None,
) -> Iterator[Chains]:
    """Run the levels that the chains have not yet done, and yield the state after each.

    Args:
        chains: Where to start.
        levels: The whole schedule.
        likelihood: The data term, or with no denoiser the whole potential.
        estimator: How its gradient is estimated.
        draws: How blocks are chosen. All chains share the choices.
        generators: The sources of noise: one, or one a chain.
        denoiser: The prior.
    """
    for level in levels[chains.level :]:
        x, velocity, estimate = chains.position, chains.velocity, chains.estimate
        denoised = denoiser(x, level.sigma) if denoiser else None
        data = likelihood
        if level.curvature is not None:
            subsets = partition(likelihood.blocks, estimator.batch_size)
            data = likelihood.tempered(level.followable(estimator.lag), level.momentum, subsets)
        for step in range(chains.step, chains.step + level.steps):
            estimate = estimator(data, x, estimate, draws, step)
            noise = normal_like(x, generators)
            move = (noise * level.noise).sub_(estimate.gradient, alpha=level.step_size)
            if denoised is not None:
                move.add_(denoised - x, alpha=level.pull)
            if velocity is not None:
                move += velocity
            x = x + move
            inherits = level.momentum or level.echo
            velocity = move.mul_(level.momentum).add_(noise, alpha=level.echo) if inherits else None
        calls = chains.network_evaluations + (denoiser is not None)
        chains = Chains(x, velocity, estimate, chains.level + 1, chains.step + level.steps, calls)
        if chains.level % CHECK_EVERY == 0 or chains.level == len(levels):
            check_stable(chains)
        yield chains


def check_stable(chains: Chains, bound: float = 1e12) -> None:
    """Raise if any value has passed the bound or is not a number."""
    if chains.position.device.type != "meta" and not chains.position.abs().max() < bound:
        raise DivergenceError(
            f"The chains diverged by step {chains.step}: the step size is too large for this scan. "
            "Lower it in model.options, or use the fast method's defaults, which set their own."
        )
