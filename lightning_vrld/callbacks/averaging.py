"""Keep an exponential average of the weights."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging


class AverageWeights(WeightAveraging):
    """An average whose memory grows with training, so that short runs forget their start."""

    def __init__(self, decay: float) -> None:
        super().__init__()
        self.decay = decay

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Follow the weights to their device. The count stays on the host, which reads it."""
        assert self._average_model is not None
        self._average_model.module.to(pl_module.device)

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Move the average after each step of the optimiser. Torch's would wait for the device."""
        if trainer.global_step <= self._latest_update_step:
            return
        self._latest_update_step, average = trainer.global_step, self._average_model
        assert average is not None
        averages: list[torch.Tensor] = list(average.module.parameters())
        weights = [weight.to(averages[0].dtype) for weight in pl_module.parameters()]
        rate = max(19 / (int(average.n_averaged) + 19), 1 - self.decay)
        torch._foreach_lerp_(averages, weights, rate)
        average.n_averaged += 1
