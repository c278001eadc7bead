"""What is random in a run: each chain's noise, and the blocks of each step.

Noise comes from generators that are passed in. A subset depends only on the seed and the step.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Literal

import torch
from torch import Tensor

from lightning_vrld.sampling.contracts import Subset
from lightning_vrld.system.seeding import generator

Order = Literal["spaced", "random"]


class Mirrored(torch.Generator):
    """A generator whose noise is negated. With a plain one of its seed, it drives a pair."""


def chain_generators(
    seed: int, numbers: Iterable[int], pairs: bool, device: torch.device
) -> list[torch.Generator]:
    """Return the generator of each numbered chain.

    In antithetic pairs, chain 2k + 1 gets the negative of chain 2k's noise. Each is still a sample,
    but most of their sampling error cancels in their mean. Twins share no state, so they can run
    apart.
    """

    def of_chain(number: int) -> torch.Generator:
        stream, twin = divmod(number, 2) if pairs else (number, 0)
        plain = generator(seed, stream, device=device)
        return Mirrored(plain.device).manual_seed(plain.initial_seed()) if twin else plain

    return [of_chain(number) for number in numbers]


def normal_like(x: Tensor, generators: Sequence[torch.Generator]) -> Tensor:
    """Draw noise shaped like `x` (chains, ...), each generator filling an equal share of chains.

    With a generator a chain, a chain's path does not depend on which others run beside it.
    """
    return _filled(x, generators, lambda share, random: share.normal_(generator=random))


def uniform_like(x: Tensor, generators: Sequence[torch.Generator]) -> Tensor:
    """Draw as `normal_like` does, but uniformly from [-1, 1]."""
    return _filled(x, generators, lambda share, random: share.uniform_(-1, 1, generator=random))


def _filled(
    x: Tensor,
    generators: Sequence[torch.Generator],
    fill: Callable[[Tensor, torch.Generator], Tensor],
) -> Tensor:
    noise = torch.empty(x.shape, dtype=x.dtype, device=x.device)
    for share, random in zip(noise.chunk(len(generators)), generators, strict=True):
        fill(share, random)
        if type(random) is Mirrored:  # torch makes `isinstance` true of every generator.
            share.neg_()
    return noise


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

    def _stream(self, purpose: str, number: int) -> Random:
        return Random(f"{self.seed} {purpose} {number}")
