"""The slices of a run, and how ranks share them."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

from lightning_vrld.core import HOST, Scan, Storage
from lightning_vrld.io.reader import Reader
from lightning_vrld.measurements.base import Measurement


@dataclass(frozen=True)
class Task:
    """One slice to reconstruct, and this rank's part in it: every `team`-th chain from `member` on.

    `number` counts the slices of the run, and `index` those of the file. `together` means that all
    ranks have just one task each, and must pool their chains after it. `following` is this rank's
    next task, which can be read ahead.
    """

    number: int
    measurement: Measurement
    index: int
    member: int = 0
    team: int = 1
    together: bool = False
    following: "Task | None" = field(default=None, compare=False, repr=False)

    @property
    def reader(self) -> Reader[Any]:
        """The file or the array."""
        return self.measurement.reader

    @property
    def label(self) -> str:
        """How messages name the slice."""
        counters = self.reader.label(self.index)
        return f"{self.reader.name}, slice {self.index}" + (f" ({counters})" if counters else "")

    def scan(self, storage: Storage = HOST) -> Scan:
        """Read the slice, and simulate or calibrate its scan."""
        return self.measurement.scan(self.index, storage)


def share(tasks: list[Task], rank: int, ranks: int) -> list[Task]:
    """Give each rank whole slices or, with fewer slices than ranks, some chains of one slice."""
    if len(tasks) >= ranks or not tasks:
        # Deal out files, then cut evenly, so that few files are read by more than one rank.
        files = [list(of_file) for _, of_file in itertools.groupby(tasks, lambda task: task.reader)]
        dealt = [
            task for first in range(ranks) for of_file in files[first::ranks] for task in of_file
        ]
        size, more = divmod(len(tasks), ranks)
        return dealt[rank * size + min(rank, more) :][: size + (rank < more)]
    member, place = divmod(rank, len(tasks))
    team = len(range(place, ranks, len(tasks)))
    return [replace(tasks[place], member=member, team=team, together=True)]
