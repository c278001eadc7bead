"""What a reconstruction method is given, and the same without some of its data."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.core.operator import Operator, Weight, take
from lightning_vrld.sampling.contracts import Denoiser, Parameters, Subset
from lightning_vrld.sampling.draws import Draws, partition
from lightning_vrld.sampling.estimators import Estimator


@dataclass(frozen=True)
class Problem:
    """One slice, scaled to the prior's range: the unknown is `gain * image + origin`.

    Args:
        likelihood: The data.
        denoiser: The prior.
        guess: The zero-filled or FBP image (channels, H, W).
        estimator: How to estimate the likelihood's gradient, and from how many blocks.
        draws: How to choose the blocks. Its seed is the slice's.
        gain: From the scan's units to the prior's.
        origin: Where empty space lies (channels, 1, 1).
    """

    likelihood: GaussianLikelihood
    denoiser: Denoiser
    guess: Tensor
    estimator: Estimator
    draws: Draws
    gain: float = 1.0
    origin: Tensor | float = 0.0

    @property
    def subsets(self) -> tuple[Subset, ...]:
        """Evenly spaced subsets of the batch size."""
        return partition(self.likelihood.blocks, self.estimator.batch_size)

    def subset(self, step: int) -> Subset:
        """Return the blocks of a step: the same that the Langevin samplers would draw."""
        return self.draws.subset(self.likelihood.blocks, self.estimator.batch_size, step)

    def guesses(self, chains: int) -> Tensor:
        """Return a copy of the guess for each chain (chains, channels, H, W)."""
        return self.guess.expand(chains, *self.guess.shape).clone()

    def at(self, parameters: Parameters) -> "Problem":
        """Return the problem of a scanner with these parameters."""
        return replace(self, likelihood=self.likelihood.at(parameters))

    def unscaled(self, x: Tensor) -> Tensor:
        """Bring positions (chains, channels, H, W) back to the scan's units."""
        return (x - self.origin) / self.gain


EVERY = 6
"""One in so many lines, readouts or views is left out."""


def spread_out(count: int) -> Tensor:
    """Mark (count,) one in `EVERY`, from the second on. The first is often a special one."""
    return torch.arange(count) % EVERY == 1


class Without(Operator):
    """An operator that measures zero wherever `left_out` (blocks or 1, points or 1) is true.

    It is no stiffer than the whole one, so it borrows what has been measured of that.
    """

    def __init__(self, whole: Operator, left_out: Tensor) -> None:
        super().__init__(whole.shape, whole.blocks, whole.device)
        self.whole = whole
        self.independence = whole.independence * (1 - float(left_out.float().mean()))
        self._kept = (~left_out).float().to(self.device).expand(self.blocks, -1)

    def at(self, parameters: Parameters) -> "Without":
        """Set the whole operator's."""
        changed = copy.copy(self)
        changed.whole = self.whole.at(parameters)
        return changed

    def fit(self, x: Tensor, y: Tensor, kept: Tensor | None = None) -> Parameters:
        """Fit the whole operator's, to the data that are not left out."""
        return self.whole.fit(x, y, self._kept)

    def _data(self, y: Tensor, part: Subset) -> Tensor:
        return self.whole._data(y, part) * take(self._kept, part, self.device)

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        return self.whole._measure(x, part) * take(self._kept, part, self.device)

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        self.whole._add_adjoint(total, residual * take(self._kept, part, self.device), part)

    def _enter(self, x: Tensor) -> Tensor:
        return self.whole._enter(x)

    def _leave(self, x: Tensor) -> Tensor:
        return self.whole._leave(x)

    def _parts(self, subset: Subset, chains: int) -> Iterator[Subset]:
        return self.whole._parts(subset, chains)

    def _weigh(self, residual: Tensor, weight: Weight) -> Tensor:
        return self.whole._weigh(residual, weight)

    def norm(self) -> float:
        """Return the whole operator's."""
        return self.whole.norm()

    def lipschitz(self, subsets: tuple[Subset, ...]) -> Weight:
        """Return the whole operator's."""
        return self.whole.lipschitz(subsets)


@dataclass(frozen=True)
class Holdout:
    """The data that a scan can spare, and what it takes to run and judge chains without them.

    Args:
        left_out: Marks those data (blocks or 1, points or 1).
        guess: A first guess (channels, H, W) from the others alone, in the problem's range.
        frequencies: In cycles a pixel, the detail that each of a block's points stands for. Where
            data are real, they are projections, and these are the frequencies of their real FFT.
        words: What is left out, such as "7 of 45 lines".
    """

    left_out: Tensor
    guess: Tensor
    frequencies: Tensor
    words: str

    def applied(self, problem: Problem) -> Problem:
        """Return the problem of the other data."""
        whole = problem.likelihood
        y = whole.y * ~self.left_out.to(whole.y.device)
        likelihood = replace(whole, operator=Without(whole.operator, self.left_out), y=y)
        return replace(problem, likelihood=likelihood, guess=self.guess)
