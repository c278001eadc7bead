"""Diffusion samplers: DPS (Chung et al. 2023) and PnP-DM (Wu et al. 2024)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor

from lightning_vrld.core import Problem
from lightning_vrld.methods.method import Generators, Method, advance
from lightning_vrld.sampling.contracts import Subset, per_chain
from lightning_vrld.sampling.draws import normal_like
from lightning_vrld.sampling.estimators import SGLD
from lightning_vrld.sampling.langevin import Chains, langevin
from lightning_vrld.sampling.schedules import FastSchedule, Level, geometric


def reverse_step(
    x: Tensor, denoised: Tensor, sigma: float, then: float, generators: Generators
) -> Tensor:
    """Take an Euler step of the reverse diffusion from noise level `sigma` down to `then`."""
    if then == 0:
        return denoised
    removed = sigma**2 - then**2
    return x.lerp(denoised, removed / sigma**2) + math.sqrt(removed) * normal_like(x, generators)


def guidance(problem: Problem, x: Tensor, sigma: float, subset: Subset) -> tuple[Tensor, Tensor]:
    """Return D(x), and the gradient through D of the norm of a subset's residual, for each chain.

    deepinv's `DPS` has the same term, but runs whole on fixed physics, so cannot change its blocks.
    """
    operator, y = problem.likelihood.operator, problem.likelihood.y
    # Tensors made in inference mode would give no gradient at all.
    with torch.inference_mode(False), torch.enable_grad():
        leaf = x.clone().requires_grad_()
        denoised = problem.denoiser(leaf, sigma)
    clean = denoised.detach()
    components = len(subset) * y.shape[1] * (1 + y.is_complex())
    norm = per_chain(operator.misfit(clean, y, subset) * components, x).sqrt()
    direction = operator.normal(clean, subset, 1.0, y) / norm.clamp(min=1e-20)
    return clean, torch.autograd.grad(denoised, leaf, direction)[0]


@dataclass(frozen=True)
class DPS(Method):
    """Reverse diffusion, pushed at each step down the gradient of |A D(x) - y|.

    Args:
        steps: Diffusion steps. Each runs the network forward and backward, counted as one call.
        weight: The push, for an operator of norm 1.
        sigma_max: The first noise level.
        sigma_min: The last noise level.
    """

    halved = "weight"
    reach: ClassVar = {"weight": 5, "sigma_min": 3}

    steps: int = 1000
    weight: float = 2.0
    sigma_max: float = 10.0
    sigma_min: float = 0.005

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Draw noise of the first level."""
        return self.sigma_max * normal_like(problem.guesses(len(generators)), generators)

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Take the steps."""
        operator = problem.likelihood.operator
        sigmas, norm = (
            [*geometric(self.sigma_max, self.sigma_min, self.steps), 0.0],
            operator.norm(),
        )
        for step in range(chains.level, self.steps):
            sigma, subset = sigmas[step], problem.subset(step)
            denoised, push = guidance(problem, chains.position, sigma, subset)
            x = reverse_step(chains.position, denoised, sigma, sigmas[step + 1], generators)
            # 1 + sigma^2 carries the step over from DPS's variance-preserving coordinates.
            x = (
                x
                - self.weight
                * (1 + sigma**2)
                * math.sqrt(operator.blocks / len(subset) / norm)
                * push
            )
            chains = advance(chains, x, self.steps, calls=1, blocks=2 * len(subset))
            yield chains


@dataclass(frozen=True)
class PnPDM(Method):
    """Split Gibbs sampling: draw z near x given the data, then x given z by reverse diffusion.

    Args:
        rounds: Gibbs rounds.
        rho_max: The first coupling between x and z.
        rho_min: The last coupling.
        data_steps: Mini-batch Langevin steps for each draw of z.
        prior_steps: Diffusion steps for each draw of x.
    """

    counter, halved = "rounds", None
    reach: ClassVar = {"rho_min": 3, "rho_max": 3}

    rounds: int = 100
    rho_max: float = 1.0
    rho_min: float = 0.01
    data_steps: int = 30
    prior_steps: int = 10

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Take the rounds."""
        for rho in geometric(self.rho_max, self.rho_min, self.rounds)[chains.level :]:
            drawn = self._given_data(problem, chains, rho, generators)
            x, sigmas = drawn.position, [*geometric(rho, rho / 5, self.prior_steps), 0.0]
            for sigma, then in pairwise(sigmas):
                x = reverse_step(x, problem.denoiser(x, sigma), sigma, then, generators)
            chains = advance(
                chains, x, self.rounds, calls=self.prior_steps, blocks=drawn.block_evaluations
            )
            yield chains

    def _coupling(self, rho: float) -> Level:
        """Return heavily damped steps, short enough that their stability need not be measured."""
        schedule = FastSchedule(1, self.data_steps, rho, rho, duration=2, friction=5, stability=1)
        (level,) = schedule.held()
        return replace(level, scatter=1 / level.step_size * (1 - level.momentum))

    def _given_data(
        self, problem: Problem, chains: Chains, rho: float, generators: Generators
    ) -> Chains:
        # The target is the likelihood times N(x, rho^2): one fast level whose denoiser answers x.
        x = chains.position
        start = Chains(x + rho * normal_like(x, generators), step=chains.level * self.data_steps)
        return next(
            langevin(
                start,
                [self._coupling(rho)],
                likelihood=problem.likelihood,
                estimator=SGLD(problem.estimator.batch_size),
                draws=problem.draws,
                generators=generators,
                denoiser=lambda *_: x,
            )
        )
