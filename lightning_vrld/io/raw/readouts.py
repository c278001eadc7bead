"""A scanner's raw file as a table of readouts, whoever made it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lightning_vrld.core.slices import Array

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
        gains: The complex factors (coils,) that bring `rescaled` readouts to the others' gain.
        possible_echoes: As in `KspaceSlice`.
    """

    table: Array
    encoding: Encoding
    poses: dict[int, Array]
    assumed: tuple[str, ...] = ()
    gains: Array | None = None
    possible_echoes: int = 0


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


def set_discards(table: Array, before: Array, after: Array) -> None:
    """Fill in the samples to discard, unless they would leave none."""
    leaves_some = before.astype(int) + after < table["samples"]
    table["before"], table["after"] = before * leaves_some, after * leaves_some


def set_roles(table: Array, *, noise: Array, other: Array, calibration: Array, both: Array) -> None:
    """Fill in what readouts are for. `both` marks calibration lines that are imaging lines too."""
    usable = ~noise & ~other
    table["noise"] = noise
    table["image"] = usable & (both | ~calibration)
    table["calibration"] = usable & (both | calibration)


def uncorrected(table: Array) -> tuple[str, ...]:
    """Say that only some imaging readouts ask for a gain correction, whose factors are unknown."""
    rescaled = table["rescaled"][table["image"]]
    if rescaled.all() or not rescaled.any():
        return ()
    return (
        f"{rescaled.sum()} readouts are flagged for a gain correction whose factors the file does "
        "not hold, and were used as they are",
    )


def left_out(table: Array) -> tuple[str, ...]:
    """Say how many readouts have no role."""
    count = int(np.sum(~(table["image"] | table["calibration"] | table["noise"])))
    return (f"{count} navigator, correction or dummy readouts were left out",) if count > 0 else ()
