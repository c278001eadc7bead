"""Annealed Langevin sampling as a reconstruction method, with either schedule."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_vrld.physics.problem import Generators, Method, Problem
from lightning_vrld.sampling.langevin import Chains, langevin
from lightning_vrld.sampling.noise import normal_like
from lightning_vrld.sampling.schedules import FastSchedule, Level, PaperSchedule


class _Annealed(Method):
    @abstractmethod
    def levels(self) -> list[Level]: ...

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        return langevin(
            chains,
            self.levels(),
            likelihood=problem.likelihood,
            estimator=problem.estimator,
            draws=problem.draws,
            generators=generators,
            denoiser=problem.denoiser,
        )


@dataclass(frozen=True)
class Fast(FastSchedule, _Annealed):
    """The fast schedule."""

    @property
    def length(self) -> int:
        """One state a denoiser call."""
        return self.calls

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Bury the guess in noise of the first level."""
        x = problem.guesses(len(generators))
        return x + self.sigma_max * normal_like(x, generators)


@dataclass(frozen=True)
class Paper(PaperSchedule, _Annealed):
    """The paper's recipe."""

    @property
    def length(self) -> int:
        """One state a step."""
        return self.steps

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Draw each pixel uniformly from [-1, 1]."""
        like = problem.guess
        return torch.stack(
            [torch.empty_like(like).uniform_(-1, 1, generator=g) for g in generators]
        )
