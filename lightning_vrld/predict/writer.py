"""Store each slice as soon as it is done, and running chains now and then."""

import logging
import signal
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait

from lightning_vrld.core import Problem, Scan
from lightning_vrld.errors import DivergenceError, InputError, RunFailed, Stopped
from lightning_vrld.measurements import Task
from lightning_vrld.methods.chains import Group, Snapshot
from lightning_vrld.observer import Notes, Observer
from lightning_vrld.predict.scans import Scans
from lightning_vrld.predict.store import ResultStore
from lightning_vrld.report.figures import save_slice_figure
from lightning_vrld.system.files import fix_for, log_traceback, unexpected
from lightning_vrld.system.process import Stop
from lightning_vrld.system.ranks import gather
from lightning_vrld.uncertainty.summary import SliceResult

log = logging.getLogger(__name__)

FAILURES_IN_A_ROW = 3
"""After so many, the cause is surely the settings and not the slices."""


class ResultWriter(Observer):
    """Stores results, has the run skip those already stored, and collects the failures."""

    def __init__(self, scans: Scans, store: ResultStore, stop: Stop) -> None:
        self.scans = scans
        self.store = store
        self.stop = stop
        self.failures: dict[str, str] = {}
        self.fatal = ""
        self._in_a_row = 0
        self._notes = Notes()
        self._behind: list[Future[None]] = []

    def on_run_start(self, rank: int) -> None:
        """Tell every rank which slices are done."""
        self.rank = rank
        finished = self.store.finished() if rank == 0 else set()
        self.scans.finished = gather(finished)[0]
        if finished:
            log.info("%d of %d slices are already done.", len(finished), len(self.scans.tasks))

    def on_slice_end(self, task: Task, result: SliceResult) -> None:
        """Say what is odd about a slice, and have it written while the next is sampled."""
        self._notes.on_slice_end(task, result)
        self._in_a_row = 0
        wait(self._behind)  # One at a time, so that slices keep their order and do not pile up.
        self._behind = [ThreadPoolExecutor(1).submit(self._write, task, result)]

    def _write(self, task: Task, result: SliceResult) -> None:
        """Write the figure first: a slice counts as done once its maps are stored."""
        try:
            save_slice_figure(
                self.store.figure_path(task), result, task.label, task.measurement.baseline
            )
            self.store.save(task, result)
            if self.rank == 0:
                self.store.assemble(task.reader.name)
        except Exception as error:
            self.on_slice_error(task, error)

    def on_slice_error(self, task: Task, error: Exception) -> bool:
        """Note the failure. A fault of the disk, or of slice after slice, ends the run."""
        if isinstance(error, Stopped):
            return True
        if isinstance(error, InputError | DivergenceError | OSError):
            reason = str(error)
            log_traceback(error, self.store.folder)
        else:
            reason = unexpected(error, self.store.folder)
        self.failures[task.label] = reason
        self._in_a_row += 1
        if isinstance(error, OSError):
            cause = error.strerror or error
            self.fatal = f"Cannot write to {self.store.folder} ({cause}). {fix_for(error)}"
        elif self._in_a_row >= FAILURES_IN_A_ROW:
            self.fatal = f"{self._in_a_row} slices in a row failed. {task.label}: {reason}"
        if self.fatal:
            self.stop.request(signal.SIGTERM)
        return True

    def on_run_end(self) -> None:
        """Learn how the other ranks fared."""
        wait(self._behind)
        reports = gather((self.failures, self.fatal, self.stop.signal))
        self.failures = {
            label: why for failures, _, _ in reports for label, why in failures.items()
        }
        self.fatal = max(fatal for _, fatal, _ in reports)
        self.stop.signal = self.stop.signal or max(number for _, _, number in reports)

    def on_run_error(self) -> None:
        """Keep the last slice."""
        wait(self._behind)

    def raise_if_cut_short(self) -> None:
        """Raise if the run ended before it had tried every slice."""
        if self.fatal:
            raise RunFailed(f"{self.fatal} Finished slices are kept for the next run.")
        if self.stop.signal:
            raise Stopped(self.stop.signal)

    def raise_if_failed(self) -> None:
        """Raise if any slice failed."""
        if self.failures:
            label, reason = min(self.failures.items())
            count = f"{len(self.failures)} of {len(self.store.tasks)} slices failed"
            raise RunFailed(f"{count}. {label}: {reason}")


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
