"""The callbacks of `fit`: averaged weights, the checkpoint, logged slices and the progress bar."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar, WeightAveraging
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_vrld.errors import DivergenceError, Stopped
from lightning_vrld.system.files import atomic
from lightning_vrld.system.ranks import gather
from lightning_vrld.system.stopping import StopRequest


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


class LastCheckpoint(Callback):
    """Keeps `path` whole and current."""

    def __init__(self, path: Path, stop: StopRequest) -> None:
        self.path = path
        self.stop = stop

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Note the step."""
        self._step_before = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Save and leave if any rank has been told to stop."""
        step = trainer.global_step
        if step == self._step_before:  # Gradients that are being accumulated would be lost.
            return
        if step == trainer.max_steps:
            trainer.should_stop = True  # Has the last step validated, even in mid-epoch.
        # Agreeing costs a wait for the device, so it is not done at every step.
        elif step % 5 == 0 and (signal := max(gather(self.stop.signal))):
            self._save(trainer)
            raise Stopped(signal)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save."""
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if not all(weight.isfinite().all() for weight in trainer.lightning_module.parameters()):
            raise DivergenceError("The weights are not finite. Lower model.learning_rate.")
        if trainer.is_global_zero:
            with atomic(self.path) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
        else:
            trainer.save_checkpoint(self.path, weights_only=False)  # Writes nothing, but must join.
        trainer.strategy.barrier()  # No rank may leave before the file has its name.


class LogDenoisedSlices(Callback):
    """Logs a few slices: noisy above, denoised below, a column a noise level, then the original."""

    def on_validation_batch_end(self, *arguments: Any, **_: Any) -> None:
        """Log the first three slices."""
        trainer, _module, outputs, _batch, batch_idx = arguments[:5]
        if batch_idx >= 3 or not isinstance(trainer.logger, TensorBoardLogger):
            return
        rows = [torch.cat([*outputs[row], outputs["clean"]], -1) for row in ("noisy", "denoised")]
        grid = torch.cat(rows, -2).float()
        picture = (grid[0] + 1) / 2 if len(grid) == 1 else grid.norm(dim=0) / 2
        tag, step = f"denoised/slice_{batch_idx}", trainer.global_step
        trainer.logger.experiment.add_image(tag, picture.clamp(0, 1), step, dataformats="HW")


class TrainingProgress(TQDMProgressBar):
    """Lightning's bar, which knows its length in a run that continues in mid-epoch too."""

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        """Open the bar."""
        super().on_train_start()
        self.on_train_epoch_start(trainer)
        self.train_progress_bar.initial = trainer.fit_loop.epoch_loop.batch_progress.current.ready
