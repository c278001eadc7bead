"""What a reconstruction method is given, and what it must offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from lightning_vrld.physics.likelihood import GaussianLikelihood
from lightning_vrld.sampling.contracts import Denoiser, Subset
from lightning_vrld.sampling.estimators import Estimator
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.sampling.subsets import Draws, partition

Generators = Sequence[torch.Generator]


@dataclass(frozen=True)
class Problem:
    """One slice, scaled to the prior's range.

    Args:
        likelihood: The data.
        denoiser: The prior.
        guess: The zero-filled or FBP image (channels, H, W).
        estimator: How to estimate the likelihood's gradient, and from how many blocks.
        draws: How to choose the blocks.
    """

    likelihood: GaussianLikelihood
    denoiser: Denoiser
    guess: Tensor
    estimator: Estimator
    draws: Draws

    @property
    def subsets(self) -> tuple[Subset, ...]:
        """Evenly spaced subsets of the batch size."""
        return partition(self.likelihood.blocks, self.estimator.batch_size)

    def guesses(self, chains: int) -> Tensor:
        """Return a copy of the guess for each chain (chains, channels, H, W)."""
        return self.guess.expand(chains, *self.guess.shape).clone()


class Method(ABC):
    """A way to reconstruct. Subclasses are frozen dataclasses of their options.

    All state is in `Chains` and the generators, one a chain, so any method can be resumed.
    """

    samples: ClassVar[bool] = True
    """Whether chains differ. A point estimate runs one chain, and has no spread."""
    full_batch: ClassVar[bool] = False
    """Whether the method always uses every block, whatever the batch size."""
    fits_batch: ClassVar[bool] = False
    """Whether an unset batch size is the operator's choice, and not a fixed share of the blocks."""

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of states that a whole run yields."""

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Return the first positions (chains, channels, H, W)."""
        return problem.guesses(len(generators))

    def gentler(self, problem: Problem) -> "Method | None":
        """Return the method with a smaller step, for when it has diverged, if it has a step."""
        return None

    @abstractmethod
    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Go on from `chains.level`, and yield the state after each level."""
