"""Save training's one checkpoint: after each epoch, and when the run is told to stop."""

import logging
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_vrld.errors import DivergenceError
from lightning_vrld.files import atomic

log = logging.getLogger(__name__)


class LastCheckpoint(Callback):
    """Keeps `path` whole and current."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        """Have the last step validated, even if it falls in the middle of an epoch."""
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save."""
        self._save(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Save on SIGTERM, which Lightning raises between steps. Other faults may strike mid-step."""
        if isinstance(exception, SIGTERMException):
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if not all(weight.isfinite().all() for weight in trainer.lightning_module.parameters()):
            raise DivergenceError("The weights are not finite. Lower model.learning_rate.")
        if trainer.is_global_zero:
            with atomic(self.path) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
        else:
            trainer.save_checkpoint(self.path, weights_only=False)  # Writes nothing, but must join.
