"""Save training's one checkpoint: after each epoch, and when the run is told to stop."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_vrld.callbacks.stopping import StopRequest
from lightning_vrld.errors import DivergenceError, Stopped
from lightning_vrld.files import atomic
from lightning_vrld.ranks import gather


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
