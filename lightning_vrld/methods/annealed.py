"""Annealed Langevin sampling as a reconstruction method, with either schedule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from lightning_vrld.core import Problem
from lightning_vrld.core.likelihood import homogeneous
from lightning_vrld.methods.method import Generators, Method
from lightning_vrld.sampling.draws import normal_like, uniform_like
from lightning_vrld.sampling.growth import exact_limit, safe_stability
from lightning_vrld.sampling.langevin import Chains, langevin
from lightning_vrld.sampling.schedules import FastSchedule, Level, PaperSchedule

HIGH_START = 20.0
"""The noise level at which chains forget the shape of their start."""
BRIEF = 10 / 32
"""The share of the calls that a check takes."""


def _anneal(
    levels: list[Level], problem: Problem, chains: Chains, generators: Generators
) -> Iterator[Chains]:
    return langevin(
        chains,
        levels,
        likelihood=problem.likelihood,
        estimator=problem.estimator,
        draws=problem.draws,
        generators=generators,
        denoiser=problem.denoiser,
    )


@dataclass(frozen=True)
class Fast(FastSchedule, Method):
    """The fast schedule, with the largest step that is measured to be stable."""

    counter = "calls"
    fits_batch = refits_noise = needs_spaced = estimates = True
    reach: ClassVar = {"duration": 2, "stability": 1.6}

    @classmethod
    def build(cls, options: dict[str, Any], temperature: float | None) -> "Fast":
        """Pace the levels by `calls`, and take the temperature from the prior unless it is set."""
        built = cls.paced(**options)
        if not temperature or "temperature" in options:
            return built
        return replace(built, temperature=built.warmed(temperature))

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Bury the guess in noise of the first level."""
        x = problem.guesses(len(generators))
        return x + self.sigma_max * normal_like(x, generators)

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Take the levels."""
        levels = replace(self, stability=self.safe_stability(problem)).levels()
        return _anneal(levels, problem, chains, generators)

    def gentler(self, problem: Problem) -> "Fast":
        """Halve the step."""
        return replace(self, stability=self.safe_stability(problem) / 2)

    def from_higher(self) -> "Fast":
        """Add levels on top, and as far apart as the usual ones are."""
        if self.sigma_max >= HIGH_START:
            return self
        usual = math.log(FastSchedule.sigma_max / FastSchedule.sigma_min)
        more = round(self.calls * math.log(HIGH_START / self.sigma_max) / usual)
        return replace(self, sigma_max=HIGH_START, calls=self.calls + more)

    def brief(self, problem: Problem) -> "Fast":
        """Take fewer and longer levels, paced as for `calls`, but with no more steps in each."""
        calls = max(round(self.calls * BRIEF), min(self.calls, 4))
        few, many = FastSchedule.paced(calls=calls), FastSchedule.paced(calls=self.calls)
        return Brief(
            calls=calls,
            steps=max(self.steps, FastSchedule.steps),
            sigma_max=self.sigma_max,
            sigma_min=min(2 * self.sigma_min, self.sigma_max),
            duration=self.duration * few.duration / many.duration,
            friction=self.friction * few.friction / many.friction,
            stability=self.safe_stability(problem),
            temperature=self.temperature * few.warmed(1) / many.warmed(1),
        )

    def safe_stability(self, problem: Problem) -> float:
        """Return `stability`, or less if the problem's recursion is not stable with that."""
        operator, estimator, level = problem.likelihood.operator, problem.estimator, self.held()[0]
        return operator.once(
            (estimator, level, self.stability),
            lambda: safe_stability(
                homogeneous(operator), estimator, level, operator.random_image(), self.stability
            ),
        )


@dataclass(frozen=True)
class Brief(Fast):
    """A check's schedule. It takes the step that was measured for the image's chains.

    Measuring its own would cost nearly as much as its run, and it has more friction and less data.
    """

    def safe_stability(self, problem: Problem) -> float:
        """Keep within the limit of an exact gradient."""
        return min(self.stability, exact_limit(self.held()[0]))


@dataclass(frozen=True)
class Paper(PaperSchedule, Method):
    """The paper's recipe."""

    estimates = stops_anywhere = tunes_variance = True
    reach: ClassVar = {"step_size": 5, "sigma_min": 3}

    def settled(self) -> int:
        """Count the levels above the last."""
        return sum(level.sigma > self.sigma_min for level in self.levels())

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Draw each pixel uniformly from [-1, 1]."""
        return uniform_like(problem.guesses(len(generators)), generators)

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Take the steps."""
        return _anneal(self.levels(), problem, chains, generators)
