"""Use each crop several times, as a GPU takes crops faster than workers can vary them.

Repeats that are spread over later steps teach nearly as much as new crops do, and repeats within
one batch teach less (Choi et al. 2019, "data echoing").
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Replay:
    """The last `kept` batches, on their device. A checkpoint does not hold them."""

    draws: int
    kept: int = 256
    _batches: Tensor | None = None
    _seen: int = 0

    def __call__(self, batch: Tensor, random: torch.Generator) -> Tensor:
        """Lengthen a batch (batch, channels, H, W) to `draws` times its size."""
        if self.draws == 1:
            return batch
        if self._batches is None:
            self._batches = batch.new_empty(self.kept, *batch.shape)
        self._batches[self._seen % self.kept] = batch
        self._seen += 1
        crops, count = self._batches[: self._seen].flatten(0, 1), (self.draws - 1) * len(batch)
        drawn = torch.randint(len(crops), (count,), generator=random, device=batch.device)
        return torch.cat([batch, crops[drawn]])
