"""Save running chains now and then, and when the run is told to stop."""

import time
from collections.abc import Mapping

from lightning_vrld.data.tasks import Task
from lightning_vrld.errors import Stopped
from lightning_vrld.inverse import Problem, Scan
from lightning_vrld.methods.groups import Group, Snapshot
from lightning_vrld.observer import Observer
from lightning_vrld.outputs.store import ResultStore
from lightning_vrld.process import Stop


class SnapshotChains(Observer):
    """Lets a long slice continue where a killed run left it."""

    def __init__(self, store: ResultStore, stop: Stop, seconds: float) -> None:
        self.store = store
        self.stop = stop
        self.seconds = seconds

    def on_slice_start(self, task: Task) -> Mapping[int, Snapshot]:
        """Return the slice's snapshots."""
        if self.stop.signal:
            raise Stopped(self.stop.signal)
        self.began = self.saved_at = time.monotonic()
        self.unsaved: list[Group] = []
        return self.store.load_snapshots(task)

    def on_level(self, task: Task, scan: Scan, problem: Problem, group: Group) -> None:
        """Save if it is time, and leave the slice if the run must stop."""
        now, signal = time.monotonic(), self.stop.signal
        # A finished group is not seen again, so in a long slice it is saved at once.
        since = self.began if group.is_done else self.saved_at
        if signal or now - since >= self.seconds:
            for unsaved in (*self.unsaved, group):
                self.store.save_snapshots(task, unsaved.snapshots())
            self.saved_at, self.unsaved = time.monotonic(), []
        elif group.is_done:
            self.unsaved = [group]  # Only the last, so that memory does not grow with the chains.
        if signal:
            raise Stopped(signal)
