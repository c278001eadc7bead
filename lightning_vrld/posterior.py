"""Sample the posterior of each slice, as a Lightning prediction."""

from lightning.pytorch import LightningModule

from lightning_vrld.data.tasks import Task
from lightning_vrld.datamodules.prediction import ScanDataModule
from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.hardware import require_precision
from lightning_vrld.observer import Observer
from lightning_vrld.reconstructor import Reconstructor


class PosteriorSamplingModule(Reconstructor, LightningModule):
    """Reconstructs each slice of a `ScanDataModule`. Its options are those of `Reconstructor`."""

    def setup(self, stage: str) -> None:
        """Check the trainer's precision, and the data that it was given."""
        require_precision(self.trainer.precision, training=False)
        if isinstance(data := getattr(self.trainer, "datamodule", None), ScanDataModule):
            self.check(data.modality)

    def predict_step(self, batch: Task, batch_idx: int = 0) -> SliceResult | None:
        """Reconstruct a slice, in sight of the callbacks that observe chains."""
        callbacks = getattr(self._trainer, "callbacks", [])
        return self.reconstruct(batch, [c for c in callbacks if isinstance(c, Observer)])

    def teardown(self, stage: str) -> None:
        """Let go of a slice that was read ahead in vain."""
        self._ahead.drop()
