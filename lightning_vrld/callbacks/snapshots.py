"""Save running chains now and then, and when the run is told to stop."""

import time
from collections.abc import Mapping

from lightning.pytorch import LightningModule, Trainer

from lightning_vrld.callbacks.stopping import StopRequest
from lightning_vrld.data.scans import Job
from lightning_vrld.errors import Stopped
from lightning_vrld.outputs.store import ResultStore
from lightning_vrld.posterior import ChainObserver, PosteriorSamplingModule
from lightning_vrld.reconstruction.groups import Group, Snapshot
from lightning_vrld.reconstruction.posing import Posed


class SnapshotChains(ChainObserver):
    """Lets a long slice continue where a killed run left it."""

    def __init__(self, store: ResultStore, stop: StopRequest) -> None:
        self.store = store
        self.stop = stop

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Learn the length of a run, and the time between snapshots."""
        assert isinstance(pl_module, PosteriorSamplingModule)
        self.length, self.interval = pl_module.method.length, pl_module.runtime.snapshot_seconds

    def on_slice_start(self, job: Job) -> Mapping[int, Snapshot]:
        """Return the slice's snapshots."""
        if self.stop.signal:
            raise Stopped(self.stop.signal)
        self.saved_at = time.monotonic()
        self.began = self.saved_at
        return self.store.load_snapshots(job.task)

    def on_level(self, job: Job, posed: Posed, group: Group) -> None:
        """Save if it is time, and leave the slice if the run must stop."""
        now, signal = time.monotonic(), self.stop.signal
        # A finished group is not seen again, so in a long slice it is saved at once.
        since = self.began if group.chains.level == self.length else self.saved_at
        if signal or now - since >= self.interval:
            self.store.save_snapshots(job.task, group.snapshots())
            self.saved_at = time.monotonic()
        if signal:
            raise Stopped(signal)
