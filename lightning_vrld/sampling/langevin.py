"""The Langevin loop. Its checks for divergence are the only times the host waits for the device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from lightning_vrld.errors import DivergenceError
from lightning_vrld.sampling.contracts import Denoiser, Likelihood, Parameters
from lightning_vrld.sampling.draws import Draws, normal_like, partition
from lightning_vrld.sampling.estimators import Estimate, Estimator
from lightning_vrld.sampling.schedules import Level

CHECK_EVERY = 10
"""Steps between checks, where a level is a single step."""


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


def check_bounded(x: Tensor, step: int, bound: float = 1e12) -> None:
    """Raise if any value has passed the bound or is not a number."""
    if x.device.type != "meta" and not x.abs().max() < bound:
        raise diverged(step)


def check_calm(x: Tensor, velocity: Tensor, before: Tensor, sigma: float, step: int) -> None:
    """Raise if a chain of (chains, ...) moves far faster than noise explains, and does not slow.

    Unstable steps make an oscillation that shows in the velocity long before any value is large.
    A sound chain moves by less than `sigma` a step, but for the scatter of data that do not quite
    fit the model, and for a rush from its start, which friction soon drains.
    """
    speed = rms(velocity)
    wild = (speed > 4 * sigma + 0.05 * rms(x)) & (speed > 0.8 * rms(before))
    if x.device.type != "meta" and wild.any():
        raise diverged(step)


def is_coasting(velocity: Tensor, before: Tensor) -> bool:
    """Say whether all chains hold the last step's course. An unstable step turns them around."""
    course = cosine_similarity(velocity.flatten(1), before.flatten(1))
    return velocity.device.type != "meta" and bool((course > 0.9).all())


def rms(x: Tensor) -> Tensor:
    """Return the root mean square (chains,) of each chain (chains, ...)."""
    return x.flatten(1).square().mean(1).sqrt()


def diverged(step: int) -> DivergenceError:
    """Return the error for chains that have diverged."""
    return DivergenceError(
        f"The chains diverged by step {step}: the step size is too large for this scan. "
        "Lower the method's step_size, stability or weight in model.options."
    )
