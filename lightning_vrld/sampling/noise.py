"""Gaussian noise for chains, from generators that are passed in."""

from collections.abc import Sequence

import torch
from torch import Tensor


def normal_like(x: Tensor, generators: Sequence[torch.Generator]) -> Tensor:
    """Draw noise shaped like `x` (chains, ...), each generator filling an equal share of chains.

    With a generator a chain, a chain's path does not depend on which others run beside it.
    """
    noise = torch.empty(x.shape, dtype=x.dtype, device=x.device)
    for share, generator in zip(noise.chunk(len(generators)), generators, strict=True):
        share.normal_(generator=generator)
    return noise
