"""A scanner's raw file as a table of readouts, whoever made it, and their sorting into images."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.slices import MAX_SLICES, Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.io.reader import Header

FRAMES = ("set", "repetition", "phase", "contrast")
"""The counters that tell images of one slice apart, slowest first."""

TABLE = np.dtype(
    [
        ("place", "u8"),  # Where in the file it is.
        *((role, "?") for role in ("image", "calibration", "noise", "reversed", "rescaled")),
        *((name, "i4") for name in ("line", "partition", "slice", "average", *FRAMES, "user")),
        *((name, "i4") for name in ("coils", "samples", "centre", "before", "after")),
        ("dwell", "f4"),
    ]
)
"""`before` and `after` count samples to discard. `user` stands for a sequence's own counters.
A `rescaled` readout was received at another gain than the rest."""

Triple = tuple[float, ...]
"""Along the readout, the lines and the partitions."""
Fetch = Callable[[Array], Iterator[tuple[Array, Array]]]
"""Yields the samples (coils, samples) and the trajectory (samples, 0 or more) at each place."""


@dataclass(frozen=True)
class Encoding:
    """What a header says of the scan. Zero is a number that it does not give.

    Args:
        matrix: The samples, lines and partitions of a full scan.
        field: Their field of view in mm, with any oversampling.
        image_matrix: The pixels of the scanner's own image.
        image_field: Its field of view in mm.
        centre: The line and the partition at the centre of k-space.
        trajectory: `cartesian`, or its name.
        bands: The slices that are excited at once.
        separate: Whether calibration lines are a scan of their own, if the header says.
        sign: -1 if the images of an inverse FFT run against the file's directions.
        noise_bandwidth: The share of the band in which the receiver lets noise pass.
    """

    matrix: Triple
    field: Triple
    image_matrix: Triple
    image_field: Triple
    centre: tuple[float, ...]
    trajectory: str = "cartesian"
    bands: int = 1
    separate: bool | None = None
    sign: int = 1
    noise_bandwidth: float = 1.0

    def shown(self, axis: int) -> float:
        """Return the share of an axis's field of view that is not oversampling."""
        for whole, part in ((self.field, self.image_field), (self.matrix, self.image_matrix)):
            if whole[axis] > 0 and part[axis] > 0:
                return min(1.0, part[axis] / whole[axis])
        return 1.0


@dataclass(frozen=True)
class Readouts:
    """One measurement.

    Args:
        table: A row of `TABLE` for each readout, in the order of acquisition.
        encoding: The header.
        poses: By slice counter: its centre and its readout, line and slice directions (4, 3), in
            DICOM's patient coordinates, which run left, back and up.
        assumed: What was decided on the way, in words.
        factors: The complex factors (coils,) that bring `rescaled` readouts to the others' gain.
        possible_echoes: As in `KspaceSlice`.
    """

    table: Array
    encoding: Encoding
    poses: dict[int, Array]
    assumed: tuple[str, ...] = ()
    factors: Array | None = None
    possible_echoes: int = 0


def set_roles(table: Array, *, noise: Array, other: Array, calibration: Array, both: Array) -> None:
    """Fill in what readouts are for. `both` marks calibration lines that are imaging lines too."""
    usable = ~noise & ~other
    table["noise"] = noise
    table["image"] = usable & (both | ~calibration)
    table["calibration"] = usable & (both | calibration)


def set_discards(table: Array, before: Array, after: Array) -> None:
    """Fill in the samples to discard, unless they would leave none."""
    leaves_some = before.astype(int) + after < table["samples"]
    table["before"], table["after"] = before * leaves_some, after * leaves_some


def kept_samples(table: Any) -> Any:
    """Count the samples of each row, or of one, that are not discarded."""
    return table["samples"] - table["before"] - table["after"]


def left_out(table: Array) -> tuple[str, ...]:
    """Say how many readouts have no role."""
    count = int(np.sum(~(table["image"] | table["calibration"] | table["noise"])))
    return (f"{count} navigator, correction or dummy readouts were left out",) if count > 0 else ()


def uncorrected(table: Array) -> tuple[str, ...]:
    """Say that only some imaging readouts ask for a gain correction, whose factors are unknown."""
    rescaled = table["rescaled"][table["image"]]
    if rescaled.all() or not rescaled.any():
        return ()
    return (
        f"{rescaled.sum()} readouts are flagged for a gain correction whose factors the file does "
        "not hold, and were used as they are",
    )


def most_common(values: Array) -> int:
    """Return the value that most rows have."""
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()])


def keys_of(table: Array, names: Iterable[str]) -> Array:
    """Number the combinations of some counters, in their order."""
    keys = np.zeros(len(table), int)
    for name in names:
        keys = np.unique(keys * 2**32 + table[name], return_inverse=True)[1]
    return keys


@dataclass(frozen=True)
class Image:
    """A 2-D image or a 3-D volume.

    Args:
        rows: Its readouts' numbers in the table.
        slice: Its slice counter.
        frame: Which of the file's contrasts, phases and so on it is of.
        label: Both, in words, if the file has several frames.
    """

    rows: Array
    slice: int
    frame: int
    label: str


@dataclass(frozen=True)
class Sorted:
    """A measurement's images, frame by frame, and within each in the order of their positions.

    Args:
        images: Those.
        slices: The slice counters, in that order.
        separate: The numbers of the calibration readouts that are part of no image.
    """

    images: list[Image]
    slices: list[int]
    separate: Array


def sort(readouts: Readouts, path: Path) -> Sorted:
    """Group the readouts by their counters."""
    table = readouts.table
    require(
        table["image"].any(),
        f"{path} holds only noise or adjustment scans. Give the scan's own file.",
    )
    usable = table["coils"] == most_common(table["coils"][table["image"]])
    imaging, extra = table["image"] & usable, table["calibration"] & ~table["image"] & usable
    names = [name for name in FRAMES if np.ptp(table[name][imaging])]
    names += ["user"] if _user_tells_apart(table[imaging]) else []
    if _is_embedded(readouts, imaging, extra):
        # Lines that belong to no image's counters can still serve as a reference.
        keys = keys_of(table, ["slice", *names])
        imaging = imaging | (extra & np.isin(keys, keys[imaging]))
    rows = np.flatnonzero(imaging)
    slices = _by_position(np.unique(table["slice"][rows]).tolist(), readouts.poses)
    rank = np.zeros(max(slices) + 1, int)
    rank[slices] = range(len(slices))
    frames = keys_of(table[rows], names)
    keys = frames * len(slices) + rank[table["slice"][rows]]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    require(
        len(starts) <= MAX_SLICES, f"{path} is past the limit of {MAX_SLICES} slices. Split it."
    )
    images = []
    for members in np.split(order, starts[1:]):
        first = table[rows[members[0]]]
        words = [f"position {rank[first['slice']]}"] if len(slices) > 1 and bool(names) else []
        words += [f"{name} {first[name]}" for name in names]
        images.append(
            Image(rows[members], int(first["slice"]), int(frames[members[0]]), ", ".join(words))
        )
    return Sorted(images, slices, np.flatnonzero(extra & ~imaging))


def _user_tells_apart(table: Array) -> bool:
    """Say whether a sequence's own counters are all that differs between repeats of its lines."""
    names = ["slice", *FRAMES, "average", "partition", "line"]
    without, within = (keys_of(table, counters).max() + 1 for counters in (names, [*names, "user"]))
    return bool(within >= 2 * without and within == without * len(np.unique(table["user"])))


def _is_embedded(readouts: Readouts, imaging: Array, extra: Array) -> bool:
    """Say whether the lines marked for calibration alone are of the scan's own contrast."""
    table = readouts.table
    if not extra.any() or not np.isin(table["samples"][extra], table["samples"][imaging]).all():
        return False
    if readouts.encoding.separate is not None:
        return not readouts.encoding.separate
    # Embedded lines fill the gaps between the others. A separate scan measures some again.
    lines = keys_of(table, ["slice", *FRAMES, "partition", "line"])
    return bool(
        table["calibration"][imaging].any() or not np.isin(lines[extra], lines[imaging]).any()
    )


def _by_position(slices: list[int], poses: dict[int, Array]) -> list[int]:
    """Sort slices along their normal. Those of another direction follow, as in a localiser."""
    normals = np.array([poses[number][3] for number in slices])

    def place(number: int) -> tuple[int, float]:
        first = int(np.argmax(abs(normals @ poses[number][3]) > 0.9999))
        return first, round(float(poses[number][0] @ normals[first]), 2)

    return sorted(slices, key=place)


@dataclass(frozen=True)
class Layout:
    """How a file's slices lie in the scan.

    Args:
        axes: Which of readout, line and partition run across slices, along rows and along columns.
        sides: The (positions, H, W) of the whole grid.
        crop: The same, without oversampling.
        stored: A slice's shape without the coils: (H, W), or (points,) along a trajectory.
    """

    axes: tuple[int, ...]
    sides: tuple[int, ...]
    crop: tuple[int, ...]
    stored: tuple[int, ...]

    def position(self, index: int) -> int:
        """Return where on the whole grid a volume's slice lies."""
        return index + (self.sides[0] - self.crop[0]) // 2


@dataclass(eq=False)
class Assembler(ABC):
    """Puts a measurement's readouts together into slices."""

    path: Path
    readouts: Readouts
    order: Sorted
    fetch: Fetch

    def __post_init__(self) -> None:
        self.table, self.encoding = self.readouts.table, self.readouts.encoding
        self.images = self.order.images
        self.imaging = np.concatenate([image.rows for image in self.images])

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """What the slices are."""

    @abstractmethod
    def slice(self, image: int, index: int) -> tuple[KspaceSlice | NonCartesianSlice, float]:
        """Return one of an image's slices, and its noise variance over a readout's."""

    @cached_property
    def header(self) -> Header:
        """The number and shape of the slices."""
        layout, coils = self.layout, int(self.table["coils"][self.imaging[0]])
        return Header(
            len(self.images) * layout.crop[0],
            (coils, *layout.stored),
            depth=layout.crop[0] if layout.sides[0] > 1 else 0,
            non_cartesian=len(layout.stored) == 1,
        )

    def table_of(self, image: int) -> Array:
        """Return an image's rows of the table."""
        return np.asarray(self.table[self.images[image].rows])

    def kept(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the samples and trajectories of some rows, without what is to be discarded."""
        table, factors = self.table[rows], self.readouts.factors
        for row, (values, positions) in zip(table, self.fetch(table["place"]), strict=True):
            if row["rescaled"] and factors is not None and len(factors) == len(values):
                values = values * factors[:, None]
            cut = slice(row["before"], row["samples"] - row["after"])
            yield values[:, cut], positions[cut]
