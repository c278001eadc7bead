"""The contract of a modality: from a file's slice to a `Scan`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import NDArray

from lightning_vrld.core.scan import Scan
from lightning_vrld.core.storage import Storage

if TYPE_CHECKING:
    from lightning_vrld.io.reader import Content, Reader, Series


@dataclass(frozen=True, kw_only=True)
class Modality(ABC):
    """Simulates a scan from an image, or prepares a measured one. Fields are `data.` options."""

    name: ClassVar[str] = ""
    """What `data.scan` calls it."""
    reads: ClassVar["Content"]
    baseline: ClassVar[str]
    """What the first guess is called."""
    complex_images: ClassVar[bool] = False
    is_measured: ClassVar[bool] = True
    """Whether scans check their own error bars unless they are told not to."""
    example: ClassVar[str | None] = None
    """The embedded slice to take when no path is given."""

    image_size: int | None = None
    seed: int = 0
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict, compare=False, repr=False)
    """What a program gives in place of the files that options name, by the options' names."""

    def found(self, roots: Sequence[Path], readers: Sequence["Reader[Any]"]) -> None:  # noqa: B027
        """Hear which files were found, and where."""

    def slices_of(self, reader: "Reader[Any]") -> Sequence[int]:
        """List the slices of a file that were asked for."""
        return range(reader.header.slices)

    def expect(self, reader: "Reader[Any]", indices: Sequence[int]) -> None:
        """Hear which of a file's slices the run takes, before any is read."""
        reader.expect(indices)

    def series(self, reader: "Reader[Any]", shape: tuple[float, ...]) -> list["Series"]:
        """Place a file's outputs in space. `shape` is what `uncropped` gives."""
        return reader.series(shape)

    def baseline_of(self, reader: "Reader[Any]") -> str:
        """Name the first guess of a file's slices."""
        return self.baseline

    def uncropped(self, reader: "Reader[Any]", shape: tuple[int, ...]) -> tuple[float, ...]:
        """Return how many pixels of an output of this (H, W) span the file's field of view."""
        return shape

    def settings(self) -> dict[str, Any]:
        """Return the options that shape a scan, without the seed."""
        options = {
            f.name: getattr(self, f.name) for f in fields(self) if f.compare and f.name != "seed"
        }
        return {name: asdict(v) if is_dataclass(v) else v for name, v in options.items()}  # type: ignore[arg-type]

    def checksums(self, reader: "Reader[Any]", index: int) -> dict[str, str]:
        """Sum up each thing in a file that shapes the result of this slice."""
        return reader.checksums(index)

    @abstractmethod
    def check(self, reader: "Reader[Any]", index: int) -> int:
        """Do all that can fail quickly, and return a checksum of what the scan is made from."""

    @abstractmethod
    def scan(self, reader: "Reader[Any]", index: int, storage: Storage) -> Scan:
        """Build the slice record, on the host."""
