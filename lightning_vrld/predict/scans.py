"""Find and check the slices that the `data.` options name, and share them between ranks."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from lightning_vrld.config import DataOptions, takes
from lightning_vrld.errors import require, suggest
from lightning_vrld.measurements import MODALITIES, Task, share
from lightning_vrld.system import ranks


class Scans:
    """The slices of a run, each of which has been read and checked."""

    @takes(DataOptions)
    def __init__(self, options: DataOptions) -> None:
        super().__init__()
        kind = options.scan
        require(kind in MODALITIES, f"data.scan: there is no '{kind}'. {suggest(kind, MODALITIES)}")
        scans = MODALITIES[kind].open(options)
        self.first = scans[0]
        """It stands for them all, as they share their kind and their options."""
        slices = ((scan, index) for scan in scans for index in scan.indices)
        self.tasks = [
            Task(number, scan, index)
            for number, (scan, index) in enumerate(itertools.islice(slices, options.max_slices))
        ]
        checked = self._expected(share(self.tasks, *ranks.place()))
        sums = [
            (task.number, task.label, task.measurement.check(task.index))
            for task in checked
            if not task.member
        ]
        self.checksums = {label: total for _, label, total in sorted(ranks.pooled(sums))}
        self.finished: Collection[int] = ()
        """The numbers of the tasks that an earlier run has done."""

    @property
    def inputs(self) -> set[Path]:
        """The files that are read."""
        readers = {task.reader for task in self.tasks}
        return {r.path for r in readers} | {r.trajectory.path for r in readers if r.trajectory}

    def waiting(self, rank: int, ranks: int) -> list[Task]:
        """List a rank's share of the unfinished tasks, each linked to the one that follows it."""
        unfinished = [task for task in self.tasks if task.number not in self.finished]
        tasks = self._expected(share(unfinished, rank, ranks))
        return [
            replace(task, following=then) for task, then in itertools.zip_longest(tasks, tasks[1:])
        ]

    def _expected(self, tasks: list[Task]) -> list[Task]:
        """Tell each file which of its slices this rank is about to read."""
        for scan, of_file in itertools.groupby(tasks, lambda task: task.measurement):
            scan.expect([task.index for task in of_file])
        return tasks
