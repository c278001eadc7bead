"""What every kind of scan offers, and how ranks share its slices."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from lightning_vrld.config import DataOptions
from lightning_vrld.core import HOST, Scan, Storage
from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.discovery import as_paths
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.formats import open_files
from lightning_vrld.io.reader import Content, Reader, Series

Arrays = Mapping[str, Array]


class Measurement(ABC):
    """One scan, in an array or a file, and its options. Slices are read when they are needed."""

    name: ClassVar[str] = ""
    """What `data.scan` calls this kind."""
    reads: ClassVar[Content]
    shaped_by: ClassVar[tuple[str, ...]] = ("image_size",)
    """The options that change its slices' scans."""
    complex_images: ClassVar[bool] = False
    is_measured: ClassVar[bool] = True
    """Whether it checks its own error bars unless it is told not to."""
    example: ClassVar[str | None] = None
    """The embedded slice to take when no path is given."""

    reader: Reader[Any]
    options: DataOptions
    arrays: Arrays
    """What a program gives in place of the files that options name, by the options' names."""

    @classmethod
    def of(cls, reader: Reader[Any], options: DataOptions, arrays: Arrays | None = None) -> Self:
        """Wrap a file that is open."""
        scan = cls.__new__(cls)
        scan.reader, scan.options, scan.arrays = reader, options, arrays or {}
        return scan

    @classmethod
    def open(cls, options: DataOptions, arrays: Arrays | None = None) -> list[Self]:
        """Open every scan under `data.path`."""
        if options.path is None:
            require(cls.example, f"Give --data.path: a file or folder of {options.scan} data.")
            return [cls.of(embedded(str(cls.example)), options)]
        readers = open_files(
            as_paths(options.path),
            cls.reads,
            options.axes,
            options.mode,
            keep=lambda split: options.split in (None, split),
            key=None if options.key is None else str(options.key),
            trajectory=options.kspace.trajectory if cls.reads == "k-space" else None,
        )
        return [cls.of(reader, options, arrays) for reader in readers]

    def with_options(self, **changes: Any) -> Self:
        """Return the same data under other `data.` options, with nothing yet calibrated."""
        return self.of(self.reader, replace(self.options, **changes), self.arrays)

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.reader.name}: {len(self)} x {self.reader.header.shape}>"
        )

    @property
    def indices(self) -> Sequence[int]:
        """The slices that were asked for."""
        return range(self.reader.header.slices)

    @property
    @abstractmethod
    def baseline(self) -> str:
        """What the first guess is called."""

    def expect(self, indices: Sequence[int]) -> None:
        """Hear which slices will be taken, before any is read."""
        self.reader.expect(indices)

    @abstractmethod
    def check(self, index: int) -> int:
        """Do all that can fail quickly, and return a checksum of what the scan is made from."""

    @abstractmethod
    def scan(self, index: int, storage: Storage) -> Scan:
        """Calibrate or simulate a slice, on the host."""

    def settings(self) -> dict[str, Any]:
        """Return the options that shape its scans, as a calibration records them."""
        options = asdict(self.options)
        return {"scan": self.name} | {name: options[name] for name in self.shaped_by}

    def checksums(self, index: int) -> dict[str, str]:
        """Sum up each thing in the file that shapes the result of this slice."""
        return self.reader.checksums(index)

    def uncropped(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Return how many pixels of an output of this (H, W) span the file's field of view."""
        return shape

    def series(self, shape: tuple[int, ...]) -> list[Series]:
        """Place outputs of this (H, W) in space."""
        return self.reader.series(self.uncropped(shape))

    def voxel_size(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Return the millimetres between the slices, rows and columns of outputs of this (H, W)."""
        return tuple(np.linalg.norm(self.series(shape)[0].affine[:3, :3], axis=0).tolist())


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
