"""Progress bars, with the time left."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from tqdm import tqdm

from lightning_vrld.data.tasks import Task
from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.inverse import Problem, Scan
from lightning_vrld.methods.groups import Group, Snapshot
from lightning_vrld.observer import ChainObserver


class TrainingProgress(TQDMProgressBar):
    """Lightning's bar, which knows its length in a run that continues in mid-epoch too."""

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        """Open the bar."""
        super().on_train_start()
        self.on_train_epoch_start(trainer)
        self.train_progress_bar.initial = trainer.fit_loop.epoch_loop.batch_progress.current.ready


class ChainProgress(ChainObserver):
    """Shows the first rank's slices, in fractions, with the time left."""

    bar: tqdm | None = None
    task: int | None = None
    done = -1

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Open the bar."""
        if trainer.is_global_zero:
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            slices = trainer.num_predict_batches[0]
            self.bar = tqdm(total=slices, bar_format=layout, mininterval=1, smoothing=0.05)

    def on_slice_start(self, task: Task) -> Mapping[int, Snapshot]:
        """Name the slice."""
        if self.bar is not None:
            if task.number != self.task:  # A slice that has diverged starts twice.
                self.task, self.done = task.number, self.done + 1
            self.bar.set_description_str(
                f"slice {self.done + 1} of {self.bar.total}", refresh=False
            )
        return {}

    def on_level(self, task: Task, scan: Scan, problem: Problem, group: Group) -> None:
        """Move on to where the group is."""
        if self.bar is not None:
            self.bar.update(self.done + group.progress - self.bar.n)

    def on_slice_end(self, task: Task, result: SliceResult) -> None:
        """Count the slice as done, even if it was empty."""
        if self.bar is not None:
            self.bar.update(self.done + 1 - self.bar.n)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the bar."""
        if self.bar is not None:
            self.bar.close()
