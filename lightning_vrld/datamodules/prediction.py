"""The DataModule of `predict`."""

from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from lightning_vrld.data.tasks import Task
from lightning_vrld.scans import MODALITIES, Scans

__all__ = ["MODALITIES", "ScanDataModule"]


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
