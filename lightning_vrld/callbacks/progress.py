"""Progress bars, with the time left."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from tqdm import tqdm

from lightning_vrld.data.scans import Job
from lightning_vrld.posterior import ChainObserver, PosteriorSamplingModule
from lightning_vrld.reconstruction.groups import Group, Snapshot
from lightning_vrld.reconstruction.posing import Posed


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

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Open the bar."""
        assert isinstance(pl_module, PosteriorSamplingModule)
        self.module = pl_module
        if trainer.is_global_zero:
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            slices = trainer.num_predict_batches[0]
            self.bar = tqdm(total=slices, bar_format=layout, mininterval=1, smoothing=0.05)

    def on_slice_start(self, job: Job) -> Mapping[int, Snapshot]:
        """Name the slice."""
        if self.bar is not None:
            if job.task.number != self.task:  # A slice that has diverged starts twice.
                self.task, self.done = job.task.number, round(self.bar.n)
            self.bar.set_description_str(
                f"slice {self.done + 1} of {self.bar.total}", refresh=False
            )
        return {}

    def on_level(self, job: Job, posed: Posed, group: Group) -> None:
        """Move on to where the group is."""
        if self.bar is not None:
            own = range(job.member, self.module.chains, job.team)
            part = len(group.numbers) * group.chains.level / self.module.method.length
            self.bar.update(
                self.done + (own.index(group.numbers[0]) + part) / len(own) - self.bar.n
            )

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Count the slice as done, even if it was empty."""
        if self.bar is not None and outputs is not None:
            self.bar.update(batch_idx + 1 - self.bar.n)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the bar."""
        if self.bar is not None:
            self.bar.close()
