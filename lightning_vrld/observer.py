"""The hooks by which callbacks follow a slice's chains."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_vrld.data.tasks import Task
from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.inverse import Problem, Scan
from lightning_vrld.methods.groups import Group, Snapshot

if TYPE_CHECKING:
    from lightning_vrld.posterior import PosteriorSamplingModule


class ChainObserver(Callback):
    """A callback that also sees inside `predict_step`, while the chains run."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Meet the module."""
        self.module = cast("PosteriorSamplingModule", pl_module)

    def on_slice_start(self, task: Task) -> Mapping[int, Snapshot]:
        """Hear of a slice, and return any snapshots of its chains to continue from."""
        return {}

    def on_level(self, task: Task, scan: Scan, problem: Problem, group: Group) -> None:
        """Hear that a group of chains has done a level."""

    def on_slice_error(self, task: Task, error: Exception) -> bool:
        """Hear that a slice has failed, and return whether the run should go on without it."""
        return False

    def on_slice_end(self, task: Task, result: SliceResult) -> None:
        """Hear of a slice's result, on the rank that returns it."""

    def on_predict_batch_end(self, *arguments: Any, **_: Any) -> None:
        """Pass Lightning's hook on to `on_slice_end`."""
        _trainer, _module, result, task = arguments[:4]
        if result is not None:
            self.on_slice_end(task, result)
