"""Sample the posterior of each slice, as a Lightning prediction."""

from typing import Any

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from torch.utils.data import DataLoader

from lightning_vrld.measurements import Task
from lightning_vrld.observer import Observer
from lightning_vrld.predict.scans import Scans
from lightning_vrld.reconstructor import Reconstructor
from lightning_vrld.system.hardware import require_precision
from lightning_vrld.uncertainty.summary import SliceResult


class ScanDataModule(Scans, LightningDataModule):
    """Hands a trainer the slices of some `Scans`, whose options it takes."""

    def predict_dataloader(self) -> DataLoader[Task]:
        """Hand out this rank's tasks. `predict_step` reads each, so a fault costs one slice."""
        assert self.trainer is not None
        tasks = self.waiting(self.trainer.global_rank, self.trainer.world_size)
        return DataLoader(tasks, batch_size=None)  # type: ignore[arg-type]

    def transfer_batch_to_device(self, batch: Task, device: Any, dataloader_idx: int) -> Task:
        """Leave a task as it is: it holds no tensors."""
        return batch


class PosteriorSamplingModule(Reconstructor, LightningModule):
    """Reconstructs each slice of a `ScanDataModule`. Its options are those of `Reconstructor`."""

    device = LightningModule.device

    def setup(self, stage: str) -> None:
        """Check the trainer's precision, and the data that it was given."""
        require_precision(self.trainer.precision, training=False)
        if isinstance(data := getattr(self.trainer, "datamodule", None), ScanDataModule):
            self.check(data.first)

    def predict_step(self, batch: Task, batch_idx: int = 0) -> SliceResult | None:
        """Reconstruct a slice, in sight of the trainer's observers."""
        callbacks = getattr(self._trainer, "callbacks", [])
        carried = (c.observers for c in callbacks if isinstance(c, Observing))
        return self.reconstruct(batch, [observer for some in carried for observer in some])

    def teardown(self, stage: str) -> None:
        """Let go of a slice that was read ahead in vain."""
        self._take_ahead()


class Observing(Callback):
    """Carries observers, which also see inside `predict_step`, and tells them of the run."""

    def __init__(self, *observers: Observer) -> None:
        self.observers = observers

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Start the run."""
        for observer in self.observers:
            observer.on_run_start(trainer.global_rank)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Count the slices."""
        for observer in self.observers:
            observer.on_tasks(int(trainer.num_predict_batches[0]))

    def on_predict_batch_end(self, *arguments: Any, **_: Any) -> None:
        """Pass a result on."""
        _trainer, _module, result, task = arguments[:4]
        for observer in self.observers if result is not None else ():
            observer.on_slice_end(task, result)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """End the run. This hook is called even if there was nothing to do."""
        for observer in self.observers:
            observer.on_run_end()

    def on_exception(self, *_: Any, **__: Any) -> None:
        """Pass a fault on."""
        for observer in self.observers:
            observer.on_run_error()
