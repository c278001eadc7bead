"""The Lightning callback that also sees inside `predict_step`."""

from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_vrld.observer import Observer
from lightning_vrld.posterior import PosteriorSamplingModule


class ChainObserver(Observer, Callback):
    """An observer that a trainer carries."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Meet the module."""
        self.module = cast(PosteriorSamplingModule, pl_module)

    def on_predict_batch_end(self, *arguments: Any, **_: Any) -> None:
        """Pass Lightning's hook on to `on_slice_end`."""
        _trainer, _module, result, task = arguments[:4]
        if result is not None:
            self.on_slice_end(task, result)
