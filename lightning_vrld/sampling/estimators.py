"""Estimators of the likelihood's gradient from a few blocks a step (Sahin et al. 2026).

With G(x, S) the gradient on the subset S, each takes G(x, large) with probability p. Otherwise:

    SGLD       G(x, small)
    ML-VRLD    beta g + (1 - beta) G(x, small)                   p = 0 momentum; beta = 1 keeps g
    SL-VRLD    G(x, small) + beta (g - G(x_previous, small))     p = 0 STORM; beta = 1 PAGE
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from lightning_vrld.errors import require, require_positive
from lightning_vrld.sampling.contracts import Likelihood, Subset
from lightning_vrld.sampling.draws import Draws


@dataclass(frozen=True)
class Estimate:
    """An estimator's whole state.

    Args:
        gradient: The estimate (chains, ...).
        position: Where it was taken (chains, ...).
        evaluations: Block gradients computed so far, a chain.
    """

    gradient: Tensor
    position: Tensor
    evaluations: int


@dataclass(frozen=True)
class Estimator(ABC):
    """The settings that every estimator has.

    Args:
        batch_size: Blocks in an ordinary step. At or above the number of blocks, it is full batch.
        beta: The weight of the last estimate.
        p: The probability of starting afresh from a large batch.
        large_batch_size: Blocks in a large batch. Unset: all of them.
        first_batch_size: Blocks in the first estimate. Unset: a large batch.
    """

    batch_size: int
    beta: float = 0.0
    p: float = 0.0
    large_batch_size: int | None = None
    first_batch_size: int | None = None

    def __post_init__(self) -> None:
        require_positive(
            "",
            batch_size=self.batch_size,
            large_batch_size=self.large_batch_size,
            first_batch_size=self.first_batch_size,
        )
        require(0 <= self.beta <= 1, f"beta must lie in [0, 1], not {self.beta}.")
        require(0 <= self.p <= 1, f"p must lie in [0, 1], not {self.p}.")

    def __call__(
        self, likelihood: Likelihood, x: Tensor, last: Estimate | None, draws: Draws, step: int
    ) -> Estimate:
        """Estimate the gradient at `x` (chains, ...), given the last estimate if there is one."""
        blocks = likelihood.blocks
        if last is None:
            size = self._first_size(blocks)
        elif draws.coin(self.p, step):
            size = self.large_batch_size or blocks
        else:
            subset = draws.subset(blocks, self.batch_size, step)
            gradient, evaluations = self._update(likelihood, x, last, subset)
            return Estimate(gradient, x, last.evaluations + evaluations)
        subset = draws.subset(blocks, size, step)
        spent = last.evaluations if last else 0
        return Estimate(likelihood.gradient(x, subset), x, spent + len(subset))

    @property
    def lag(self) -> float:
        """How many steps old the positions behind an estimate are, on average."""
        return 0.0

    def _first_size(self, blocks: int) -> int:
        return self.first_batch_size or self.large_batch_size or blocks

    @abstractmethod
    def _update(
        self, likelihood: Likelihood, x: Tensor, last: Estimate, subset: Subset
    ) -> tuple[Tensor, int]:
        """Return the new gradient, and the number of block gradients that it took."""


class SGLD(Estimator):
    """The plain mini-batch gradient. It ignores `beta`."""

    def _first_size(self, blocks: int) -> int:
        return self.first_batch_size or self.batch_size

    def _update(
        self, likelihood: Likelihood, x: Tensor, last: Estimate, subset: Subset
    ) -> tuple[Tensor, int]:
        return likelihood.gradient(x, subset), len(subset)


class _Remembering(Estimator):
    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.beta < 1 or self.p > 0, "With beta = 1, p must be above 0: errors never fade.")


class MLVRLD(_Remembering):
    """A running average of mini-batch gradients."""

    @property
    def lag(self) -> float:
        """The mean age of the gradients in the average."""
        kept = (1 - self.p) * self.beta
        return kept / (1 - kept)

    def _update(
        self, likelihood: Likelihood, x: Tensor, last: Estimate, subset: Subset
    ) -> tuple[Tensor, int]:
        if self.beta == 1:
            return last.gradient, 0
        return likelihood.gradient(x, subset).lerp(last.gradient, self.beta), len(subset)


class SLVRLD(_Remembering):
    """The last estimate, carried to the new position by one subset's change in gradient."""

    def _update(
        self, likelihood: Likelihood, x: Tensor, last: Estimate, subset: Subset
    ) -> tuple[Tensor, int]:
        change = likelihood.difference(x, last.position, self.beta, subset)
        evaluations = len(subset) * likelihood.passes_per_difference
        return change.add(last.gradient, alpha=self.beta), evaluations
