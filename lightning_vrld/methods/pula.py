"""Preconditioned ULA (Blumenthal et al., arXiv 2512.05791), the sampler of BART's `sample`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from lightning_vrld.core import Problem
from lightning_vrld.core.solvers import conjugate_gradient
from lightning_vrld.methods.method import Generators, Method, advance
from lightning_vrld.sampling.draws import normal_like
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.sampling.schedules import geometric


@dataclass(frozen=True)
class PreconditionedULA(Method):
    """One full-batch Langevin step a level, preconditioned by H = A^T A / v + I / sigma^2.

        x <- x + H^-1 [step (score - grad f) + sqrt(2 step) (A^T z1 / sqrt(v) + z2 / sigma)]

    Args:
        calls: The number of noise levels, and so of denoiser calls.
        iterations: Conjugate gradient steps for each solve.
        step_size: The step.
        sigma_max: The first noise level.
        sigma_min: The last noise level.
    """

    counter, full_batch = "calls", True
    reach: ClassVar = {"step_size": 2, "sigma_min": 3, "sigma_max": 3}

    calls: int = 100
    iterations: int = 10
    step_size: float = 0.5
    sigma_max: float = 1.0
    sigma_min: float = 0.005

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Bury the guess in noise of the first level."""
        x = problem.guesses(len(generators))
        return x + self.sigma_max * normal_like(x, generators)

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Take one step at each level."""
        blocks = problem.likelihood.blocks * (self.iterations + 1)
        for sigma in geometric(self.sigma_max, self.sigma_min, self.calls)[chains.level :]:
            x = self._step(problem, chains.position, sigma, generators)
            chains = advance(chains, x, self.length, calls=1, blocks=blocks)
            yield chains

    def _step(self, problem: Problem, x: Tensor, sigma: float, generators: Generators) -> Tensor:
        likelihood, step = problem.likelihood, self.step_size
        operator, variance = likelihood.operator, likelihood.variance
        # The solve starts from the step without data, which leaves only data terms in the residual.
        move = step * (problem.denoiser(x, sigma) - x)
        move += math.sqrt(2 * step) * sigma * normal_like(x, generators)
        y = likelihood.y.to(x.device).expand(len(x), -1, -1)
        noise = normal_like(torch.view_as_real(y) if y.is_complex() else y, generators)
        noise = torch.view_as_complex(noise) if y.is_complex() else noise
        misfit = (
            step * y + math.sqrt(2 * step * variance) * noise - operator.forward(step * x + move)
        )

        def hessian(direction: Tensor) -> Tensor:  # H times sigma^2, to keep the numbers moderate.
            return operator.normal(direction, operator.everything, sigma**2 / variance) + direction

        residual = operator.adjoint(misfit * (sigma**2 / variance))
        return x + move + conjugate_gradient(hessian, residual, self.iterations)
