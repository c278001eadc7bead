"""What every reader gives: a file's description now, and its slices and their checksums later."""

import hashlib
import io
import logging
import math
import operator
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from lightning_vrld.config.scans import MAX_SIDE
from lightning_vrld.core.slices import MAX_POINTS, MAX_SLICES, MAX_VALUES, Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.system.files import naming_faults

if TYPE_CHECKING:
    from lightning_vrld.io.discovery import TrajectoryFile

Content = Literal["images", "k-space", "sinograms"]
T = TypeVar("T")
_NO_PART = ("assumed", "subject")
"""Fields that shape no result. Nor do paths, as inputs may move."""


class StrayFile(InputError):
    """A sound file of another kind: passed over in a folder, an error when named alone."""


@dataclass(frozen=True)
class Header:
    """What a file holds.

    Args:
        slices: The number of slices.
        shape: The shape of one stored slice.
        subject: Who was scanned, where the file says so. Splits never divide a subject.
        transpose: Whether a stored slice is transposed to bring it upright.
        flips: The axes that are then flipped.
        slice_axis: The stored axis that counts slices.
        depth: For a 3-D scan, the slices in each of its volumes.
        non_cartesian: Whether the data are k-space along a trajectory, of shape (coils, points).
    """

    slices: int
    shape: tuple[int, ...]
    subject: str = ""
    transpose: bool = False
    flips: tuple[int, ...] = ()
    slice_axis: int = 0
    depth: int = 0
    non_cartesian: bool = False

    def upright(self, image: Array) -> Array:
        """Turn a stored image (..., H, W)."""
        return np.flip(image.swapaxes(-1, -2) if self.transpose else image, self.flips)

    def as_stored(self, image: Array) -> Array:
        """Turn a result (..., H, W) back."""
        image = np.flip(image, self.flips)
        return image.swapaxes(-1, -2) if self.transpose else image


@dataclass(frozen=True)
class Series:
    """Volumes of one place.

    Args:
        suffix: What tells it from the file's other series.
        slices: The slices' indices (volumes, depth), or -1 for one that was not measured.
        affine: As `Reader.affine` gives it.
    """

    suffix: str
    slices: Array
    affine: Array


class Reader(ABC, Generic[T]):
    """One input file. It holds no open handle, so that forked and spawned workers can share it.

    Args:
        path: The file.
        content: What to read it as.
        axes: The order of a bare array's axes, where the format does not say.
        header: The description, if the unchanged file has been probed before.
        name: The stem of its outputs, unique in the run.
        split: `train`, `val` or `test` where its folders say so.
        key: Which of the file's arrays or measurements to read.
        trajectory: Where its k-space was sampled, if the file does not say.
    """

    format: ClassVar[str]
    holds: ClassVar[tuple[Content, ...]] = ("images",)
    signatures: ClassVar[tuple[bytes, ...]] = ()
    """How the format's files begin."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """A file so named that no format recognises is tried all the same, and never passed over."""
    has_companions: ClassVar[bool] = False
    """Whether the header also depends on other files, so that it must never be cached."""
    is_on_disk: ClassVar[bool] = True
    """False if `path` is only what messages call the data."""
    takes_key: ClassVar[bool] = False
    """Whether the format has its own use for a `key`."""
    knows_axes: ClassVar[bool] = False
    """Whether the file itself says what its data are, so that their looks need no checking."""

    def __init__(
        self,
        path: Path,
        content: Content = "images",
        axes: str | None = None,
        header: Header | None = None,
        name: str = "",
        split: str | None = None,
        key: str | None = None,
        trajectory: "TrajectoryFile | None" = None,
    ) -> None:
        self.path, self.content, self.axes, self.name, self.split = path, content, axes, name, split
        self.key, self.trajectory = key, trajectory
        self._sums: dict[int, dict[str, str]] = {}
        if header is not None:
            self.header = header
            return
        with naming_faults(path):
            self.header = self._probe()
            slices, *shape = map(operator.index, (self.header.slices, *self.header.shape))
        require(slices > 0 and min(shape) > 0, f"{path} holds no data. Remove or replace it.")
        sides = shape[:1] if self.header.non_cartesian else shape
        require(
            not self.header.non_cartesian or shape[1] <= MAX_POINTS,
            f"{path} has {shape[-1]} points a slice, past the limit of {MAX_POINTS}. Split it.",
        )
        require(
            slices <= MAX_SLICES and max(sides) <= MAX_SIDE and math.prod(shape) <= MAX_VALUES,
            f"{path} has {slices} slices of shape {tuple(shape)}, past the limits of {MAX_SLICES} "
            f"slices, {MAX_SIDE} an axis and {MAX_VALUES} values a slice. Crop, bin or split it.",
        )
        self._try_last()

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Say whether a file, which begins with `head`, is of this format."""
        return head.startswith(cls.signatures)

    @property
    def letters(self) -> str:
        """The order of a bare array's axes, whether it was given or found."""
        return self.axes or ""

    def read(self, index: int) -> T:
        """Read one slice."""
        with naming_faults(self.path):
            record = self._read(index)
        if index not in self._sums:  # Now, so that no large file is read again for it.
            self.sum_up(index, record)
        return record

    def sum_up(self, index: int, record: T) -> None:
        """Note a slice's checksums. Whoever completes it from other files must call this again."""
        self._sums[index] = field_sums(record)

    def checksums(self, index: int) -> dict[str, str]:
        """Sum up each thing that the file says of a slice."""
        if index not in self._sums:
            self.read(index)
        return self._sums[index] | {"layout": digest(self.header)}

    def read_subject(self) -> str:
        """Ask the file itself who was scanned, which no cache holds."""
        with naming_faults(self.path):
            return self._probe().subject

    def expect(self, indices: Collection[int]) -> None:
        """Hear which slices will be read, in case they are best fetched together."""

    def label(self, index: int) -> str:
        """Say which contrast, phase or repetition a slice is of, where the file has several."""
        return ""

    def series(self, shape: tuple[float, ...]) -> list[Series]:
        """Group the slices into volumes that each have one place in space."""
        slices = np.arange(self.header.slices).reshape(-1, self.header.depth or self.header.slices)
        return [Series("", slices, self.affine(shape))]

    def affine(self, shape: tuple[float, ...]) -> Array:
        """Map (slice, row, column) of outputs of this (H, W) to millimetres right, front and up.

        A format with no geometry gets unit voxels, shown the way the picture is.
        """
        return np.array([[0, 0, -1, 0], [0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]], dtype=float)

    def resized(self, affine: Array, shape: tuple[float, ...]) -> Array:
        """Adapt the stored slices' affine to outputs that span the same field with other pixels."""
        zoom = np.array([1, *np.divide(self.header.shape[-2:], shape), 1])
        to_stored = np.diag(zoom)
        to_stored[:3, 3] = (zoom[:3] - 1) / 2
        adapted: Array = affine @ to_stored
        return adapted

    def native(self, values: Array, dtype: type[np.generic] = np.float32) -> Array:
        """Copy values of any width and byte order to a native array."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array(values, dtype=dtype, order="C")

    def finite(self, values: Array, dtype: type[np.generic] = np.float32) -> Array:
        """Return a native array, refusing NaN and infinity."""
        native = self.native(values, dtype)
        require(
            np.isfinite(native).all(),
            f"{self.path} holds NaN or infinite values. Repair or remove it.",
        )
        return native

    def _try_last(self) -> None:
        self.read(self.header.slices - 1)  # Where a truncated file fails.

    @abstractmethod
    def _probe(self) -> Header:
        """Describe the file without loading its data."""

    @abstractmethod
    def _read(self, index: int) -> T: ...


def field_sums(record: Any) -> dict[str, str]:
    """Return a checksum for each field of a dataclass, or for the `values` of a bare array.

    A field at its default is left out, so that a later release can add fields.
    """
    if not is_dataclass(record):
        return {"values": digest(record)}
    sums = {}
    for field in fields(record):
        value = getattr(record, field.name)
        is_default = not isinstance(value, np.ndarray) and value == field.default
        if not (is_default or field.name in _NO_PART or isinstance(value, Path)):
            sums[field.name] = digest(value)
    return sums


def digest(value: Any) -> str:
    """Return one checksum of arrays, with their shapes and types, and of whatever holds them."""
    if is_dataclass(value):
        value = field_sums(value)
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        total = hashlib.sha256(f"{value.dtype.str} {value.shape}".encode())
        total.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    elif isinstance(value, tuple | list):
        total = hashlib.sha256(" ".join(map(digest, value)).encode())
    else:
        total = hashlib.sha256(b"" if isinstance(value, Path) else ascii(value).encode())
    return total.hexdigest()[:16]


def patient_affine(steps: Array, origin: Array) -> Array:
    """Return an affine from DICOM's coordinates: a column (3, 3) for each axis, and the origin."""
    affine = np.eye(4)
    affine[:3] = np.column_stack([steps, origin])
    # DICOM counts to the left and back, NIfTI to the right and front.
    return np.asarray(np.diag([-1, -1, 1, 1]) @ affine)


class BoundedFile(io.BufferedReader):
    """A file for a library that trusts a stored length. `read` would make room for all of it."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        """Read no more than there is."""
        return super().read(None if size is None else min(size, self._size))


def stamp(path: Path) -> tuple[Path, int, int]:
    """Return a key for what was read from a file, which changes when the file does."""
    status = path.stat()
    return path.absolute(), status.st_size, status.st_ctime_ns


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the libraries' remarks, so that a refusal is one line."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Both switches are the whole process's, and would hide the sampler's warnings too.
        return
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
