"""Keep an exponential average of the weights."""

from functools import partial

import torch
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor


class AverageWeights(WeightAveraging):
    """An average whose memory grows with training, so that short runs forget their start."""

    def __init__(self, decay: float) -> None:
        super().__init__(multi_avg_fn=partial(_update, decay))


def _update(decay: float, averages: list[Tensor], weights: list[Tensor], count: Tensor) -> None:
    # The count stays a tensor: reading it would make the host wait for the device.
    rate = (19 / (count + 19)).clamp(min=1 - decay)
    steps = torch._foreach_sub(weights, averages)
    torch._foreach_mul_(steps, rate)
    torch._foreach_add_(averages, steps)
