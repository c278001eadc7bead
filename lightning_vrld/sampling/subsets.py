"""Choose the blocks of each step. A choice depends only on the seed and the step."""

import random
from dataclasses import dataclass
from typing import Literal

from lightning_vrld.sampling.contracts import Subset

Order = Literal["spaced", "random"]


def partition(blocks: int, size: int) -> tuple[Subset, ...]:
    """Deal the blocks, like cards, into evenly spaced subsets of at most `size`."""
    count = -(-blocks // size)
    return tuple(tuple(range(first, blocks, count)) for first in range(count))


@dataclass(frozen=True)
class Draws:
    """The random choices of an estimator.

    Args:
        order: `random` draws each subset afresh, without replacement. `spaced` goes through evenly
            spaced subsets in a new order on each pass, so their errors cancel within a pass.
        seed: Seeds the choices.
    """

    order: Order
    seed: int

    def subset(self, blocks: int, size: int, step: int) -> Subset:
        """Return the blocks of a step."""
        if size >= blocks:
            return tuple(range(blocks))
        if self.order == "random":
            return tuple(sorted(self._stream("subset", step).sample(range(blocks), size)))
        subsets = list(partition(blocks, size))
        lap, place = divmod(step, len(subsets))
        self._stream("pass", lap).shuffle(subsets)
        return subsets[place]

    def coin(self, probability: float, step: int) -> bool:
        """Come up true with the given probability."""
        return probability > 0 and self._stream("coin", step).random() < probability

    def _stream(self, purpose: str, number: int) -> random.Random:
        return random.Random(f"{self.seed} {purpose} {number}")
