"""The Langevin loop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_vrld.sampling.contracts import Denoiser, Likelihood, Parameters
from lightning_vrld.sampling.estimators import Estimate, Estimator
from lightning_vrld.sampling.noise import normal_like
from lightning_vrld.sampling.schedules import Level
from lightning_vrld.sampling.subsets import Draws, partition
from lightning_vrld.sampling.watch import CHECK_EVERY, check_bounded, check_calm


@dataclass(frozen=True)
class Chains:
    """The state between levels. With the generators' states, it is all that resuming needs.

    Args:
        position: The samples (chains, ...).
        velocity: What the next step inherits from the last: its momentum and part of its noise.
        estimate: The estimator's state.
        level: Levels done.
        step: Steps done.
        network_evaluations: Denoiser calls so far, a chain.
        denoised: The denoiser's last answer, if the schedule looks ahead from it.
        parameters: The scanner's, as far as they are fitted.
    """

    position: Tensor
    velocity: Tensor | None = None
    estimate: Estimate | None = None
    level: int = 0
    step: int = 0
    network_evaluations: int = 0
    denoised: Tensor | None = None
    parameters: Parameters = field(default_factory=dict)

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
        generators: The sources of noise: one, or one a chain. None, if the levels have no noise.
        denoiser: The prior.
    """
    for level in levels[chains.level :]:
        x, estimate = chains.position, chains.estimate
        velocity = None if chains.velocity is None else chains.velocity * level.velocity_scale
        anchor = denoised = denoiser(x, level.sigma) if denoiser else None
        if denoised is not None and chains.denoised is not None:
            anchor = denoised.lerp(chains.denoised, -level.extrapolation)
        parameters = chains.parameters
        if denoised is not None:
            parameters = likelihood.fitted(parameters, denoised)
        data = likelihood.at(parameters)
        if level.curvature is not None:
            subsets = partition(likelihood.blocks, estimator.batch_size)
            data = data.given(x, level.sigma).tempered(subsets, level.curvature, level.scatter)
        for step in range(chains.step, chains.step + level.steps):
            estimate = estimator(data, x, estimate, draws, step)
            noise = normal_like(x, generators) if level.noise else torch.zeros_like(x)
            move = (noise * level.noise).sub_(estimate.gradient, alpha=level.step_size)
            if anchor is not None:
                move.add_(anchor - x, alpha=level.prior_weight)
            if velocity is not None:
                move += velocity
            x = x + move
            inherits = level.momentum or level.noise_carry_over
            velocity = (
                move.mul_(level.momentum).add_(noise, alpha=level.noise_carry_over)
                if inherits
                else None
            )
        done, steps = chains.level + 1, chains.step + level.steps
        if level.steps > 1 or done % CHECK_EVERY == 0 or done == len(levels):
            check_bounded(x, steps)
            if velocity is not None and chains.velocity is not None:
                check_calm(x, velocity, chains.velocity, level.sigma, steps)
        calls = chains.network_evaluations + (denoiser is not None)
        kept = denoised if level.extrapolation else None
        chains = Chains(x, velocity, estimate, done, steps, calls, kept, parameters)
        yield chains
