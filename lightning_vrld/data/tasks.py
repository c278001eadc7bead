"""The slices of a run, and how ranks share them."""

from dataclasses import dataclass, replace
from typing import Any

from lightning_vrld.inverse import HOST, VERSION, Modality, Scan, Storage
from lightning_vrld.readers.reader import Reader


@dataclass(frozen=True)
class Task:
    """One slice to reconstruct, and this rank's part in it: every `team`-th chain from `member` on.

    `number` counts the slices of the run, and `index` those of the file. `together` means that all
    ranks have just one task each, and must pool their chains after it.
    """

    number: int
    reader: Reader[Any]
    index: int
    modality: Modality
    member: int = 0
    team: int = 1
    together: bool = False

    @property
    def label(self) -> str:
        """How messages name the slice."""
        own = self.reader.label(self.index)
        return f"{self.reader.name}, slice {self.index}" + f" ({own})" * bool(own)

    @property
    def baseline(self) -> str:
        """What its first guess is called."""
        return self.modality.baseline_of(self.reader)

    def scan(self, storage: Storage = HOST, version: int = VERSION) -> Scan:
        """Read the slice, and simulate or prepare its scan."""
        return self.modality.scan(self.reader, self.index, storage, version)


def share(tasks: list[Task], rank: int, ranks: int) -> list[Task]:
    """Give each rank whole slices or, with fewer slices than ranks, some chains of one slice."""
    if len(tasks) >= ranks or not tasks:
        return tasks[rank::ranks]
    member, place = divmod(rank, len(tasks))
    team = len(range(place, ranks, len(tasks)))
    return [replace(tasks[place], member=member, team=team, together=True)]
