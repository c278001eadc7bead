"""Leave some data out of a problem, so that its chains can be tested on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.inverse.operator import Operator, Weight, take
from lightning_vrld.inverse.problem import Problem
from lightning_vrld.sampling.contracts import Subset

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
