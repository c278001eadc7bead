"""The contract of a modality: from a file's slice to a `Scan`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from lightning_vrld.inverse.scan import Scan
from lightning_vrld.inverse.storage import Storage

if TYPE_CHECKING:
    from lightning_vrld.readers.reader import Content, Reader


@dataclass(frozen=True, kw_only=True)
class Modality(ABC):
    """Simulates a scan from an image, or prepares a measured one. Fields are `data.` options."""

    reads: ClassVar["Content"]
    baseline: ClassVar[str]
    """What the first guess is called."""
    complex_images: ClassVar[bool] = False
    example: ClassVar[str | None] = None
    """The embedded slice to take when no path is given."""

    image_size: int | None = None
    seed: int = 0

    def found(self, roots: Sequence[Path], readers: Sequence["Reader[Any]"]) -> None:  # noqa: B027
        """Hear which files were found, and where."""

    def settings(self) -> dict[str, Any]:
        """Return the options that shape a scan, without the seed."""
        names = {field.name for field in fields(self) if field.compare} - {"seed"}
        return {name: value for name, value in asdict(self).items() if name in names}

    @abstractmethod
    def check(self, reader: "Reader[Any]", index: int) -> int:
        """Do all that can fail quickly, and return a checksum of what the scan is made from."""

    @abstractmethod
    def scan(self, reader: "Reader[Any]", index: int, storage: Storage, version: int) -> Scan:
        """Build the slice record, on the host, with the estimates of this version."""
