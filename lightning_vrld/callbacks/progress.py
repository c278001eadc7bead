"""The progress bar of `fit`."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar


class TrainingProgress(TQDMProgressBar):
    """Lightning's bar, which knows its length in a run that continues in mid-epoch too."""

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        """Open the bar."""
        super().on_train_start()
        self.on_train_epoch_start(trainer)
        self.train_progress_bar.initial = trainer.fit_loop.epoch_loop.batch_progress.current.ready
