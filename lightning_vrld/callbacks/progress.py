"""Progress bars, with the time left."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar

from lightning_vrld.callbacks.observing import ChainObserver
from lightning_vrld.observer import Progress


class TrainingProgress(TQDMProgressBar):
    """Lightning's bar, which knows its length in a run that continues in mid-epoch too."""

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        """Open the bar."""
        super().on_train_start()
        self.on_train_epoch_start(trainer)
        self.train_progress_bar.initial = trainer.fit_loop.epoch_loop.batch_progress.current.ready


class ChainProgress(Progress, ChainObserver):
    """Shows the first rank's slices."""

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Open the bar."""
        if trainer.is_global_zero:
            self.open(trainer.num_predict_batches[0])

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the bar."""
        self.close()
