"""Point estimates: zero-filled or FBP, total variation, RED and PnP-FISTA.

The regularisers are deepinv's. The loop is shared, so that each can take a mini-batch of blocks.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from lightning_vrld.core import Problem
from lightning_vrld.errors import require, require_positive
from lightning_vrld.methods.method import Generators, Method, advance
from lightning_vrld.sampling.langevin import Chains


@dataclass(frozen=True)
class Direct(Method):
    """The zero-filled or FBP image."""

    samples, halved, length, is_baseline = False, None, 1, True

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Return the guess."""
        if chains.level == 0:
            yield advance(chains, chains.position, 1, calls=0, blocks=problem.likelihood.blocks)


@dataclass(frozen=True)
class _Accelerated(Method):
    """Gradient steps on the data with FISTA's momentum, each followed by a regularising step.

    Args:
        steps: The number of steps.
        step_size: The step, as a share of the largest that is safe for a batch.
        momentum: The cap on FISTA's momentum. Mini-batches need one to be stable.
    """

    samples = False
    stops_anywhere = True
    calls_per_step = 1

    steps: int = 800
    step_size: float = 0.8
    momentum: float = 0.9

    def __post_init__(self) -> None:
        require_positive(
            "", **{key: value for key, value in vars(self).items() if key != "momentum"}
        )
        require(0 <= self.momentum < 1, f"momentum must lie in [0, 1), not {self.momentum}.")

    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        likelihood = problem.likelihood
        operator, subsets = likelihood.operator, problem.subsets
        largest = operator.lipschitz(subsets) if len(subsets) > 1 else operator.norm()
        stiffest = max(
            float(largest.max() if isinstance(largest, Tensor) else largest),
            operator.scatter(subsets) / (1 - self.momentum),
        )
        rate = self.step_size * likelihood.variance / stiffest
        for step in range(chains.level, self.steps):
            ahead, subset = chains.position, problem.subset(step)
            if chains.velocity is not None:
                ahead = ahead + min(step / (step + 3), self.momentum) * chains.velocity
            x = self._regularise(
                problem, ahead, ahead - rate * likelihood.gradient(ahead, subset), rate
            )
            cost = {"calls": self.calls_per_step, "blocks": len(subset)}
            chains = advance(chains, x, self.steps, velocity=x - chains.position, **cost)
            yield chains

    @abstractmethod
    def _regularise(self, problem: Problem, before: Tensor, after: Tensor, rate: float) -> Tensor:
        """Finish a step that went from `before` to `after`, by `rate` times the data's gradient."""


@dataclass(frozen=True)
class TV(_Accelerated):
    """Minimise the negative log-likelihood plus `weight` times the total variation.

    A real image is also kept from falling below empty space.
    """

    calls_per_step = 0
    reach: ClassVar = {"weight": 10}

    weight: float = 15.0

    def _regularise(self, problem: Problem, before: Tensor, after: Tensor, rate: float) -> Tensor:
        from deepinv.models import TVDenoiser

        # A new one each step, as a used one starts from its last answer and could not be resumed.
        x: Tensor = TVDenoiser(tau=0.5, rho=1.5, n_it_max=12, crit=0)(after, rate * self.weight)
        return x.clamp(min=-1) if x.shape[1] == 1 else x


@dataclass(frozen=True)
class _Denoised(_Accelerated):
    """Regularised by the denoiser at `sigma`. At `weight` 1 it counts as the prior's score does."""

    reach: ClassVar = {"weight": 5, "sigma": 3}

    weight: float = 1.0
    sigma: float = 0.02

    def _share(self, rate: float) -> float:
        """Return how much of the way to the denoised image a step goes, at most all of it."""
        return min(1, rate * self.weight / self.sigma**2)


@dataclass(frozen=True)
class RED(_Denoised):
    """Regularisation by denoising: descend on the data and on x - D(x, sigma)."""

    def _regularise(self, problem: Problem, before: Tensor, after: Tensor, rate: float) -> Tensor:
        from deepinv.optim.prior import RED

        residual: Tensor = RED(problem.denoiser).grad(before, self.sigma)
        # Both gradients are taken at one point, so they share the room for a stable step.
        return after - min(0.5, self._share(rate)) * residual


@dataclass(frozen=True)
class PnPFISTA(_Denoised):
    """FISTA with the relaxed denoiser as its proximal step."""

    def _regularise(self, problem: Problem, before: Tensor, after: Tensor, rate: float) -> Tensor:
        from deepinv.optim.prior import PnP

        return after.lerp(PnP(problem.denoiser).prox(after, self.sigma), self._share(rate))
