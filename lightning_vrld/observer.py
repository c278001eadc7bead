"""Follow a slice while it is reconstructed: the hooks, the progress bar and the notes."""

import logging
from collections.abc import Mapping

from tqdm.auto import tqdm

from lightning_vrld.core import Problem, Scan
from lightning_vrld.measurements import Task
from lightning_vrld.methods.chains import Group, Snapshot
from lightning_vrld.report.findings import clauses
from lightning_vrld.uncertainty.diagnostics import meaning
from lightning_vrld.uncertainty.summary import SliceResult

log = logging.getLogger(__name__)


class Observer:
    """Hears how slices fare. Each hook does nothing until a subclass fills it."""

    def on_run_start(self, rank: int) -> None:
        """Hear that a run begins, before the slices are shared out."""

    def on_tasks(self, count: int) -> None:
        """Hear how many slices this rank will take."""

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

    def on_run_end(self) -> None:
        """Hear that this rank has tried all of its slices, if it had any."""

    def on_run_error(self) -> None:
        """Hear that a fault ends the run."""


class Progress(Observer):
    """A bar over slices, in fractions and with the time left, in a terminal or a notebook."""

    def __init__(self, delay: float = 0) -> None:
        self.delay = delay
        """The seconds of work after which the bar shows."""
        self.bar: tqdm | None = None
        self.rank, self.task, self.done = 0, -1, -1

    def on_run_start(self, rank: int) -> None:
        """Note the rank, as only the first shows a bar."""
        self.rank = rank

    def on_tasks(self, count: int) -> None:
        """Open the bar."""
        if self.rank == 0:
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            pace = {"mininterval": 1, "smoothing": 0.05, "delay": self.delay}
            self.bar = tqdm(total=count, bar_format=layout, **pace)

    def on_run_end(self) -> None:
        """Leave the bar as it stands."""
        if self.bar is not None:
            self.bar.close()

    on_run_error = on_run_end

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


class Notes(Observer):
    """Logs what was assumed and what is flagged, each at the first slice that it holds for."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def on_slice_end(self, task: Task, result: SliceResult) -> None:
        """Say what is new about a slice."""
        flags, assumed = result.row["flags"].split(), clauses(result.row)
        for flag in flags:
            if flag not in self._said:
                log.warning("\nWarning: %s: %s.", task.label, meaning(flag, result.row))
        if new := [words for kind, words in assumed if kind not in self._said]:
            log.warning("\nNote: %s: %s.", task.label, "; ".join(new))
        self._said.update(flags, (kind for kind, _ in assumed))
