"""Slices of k-space and of projections, as files and arrays give them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from lightning_vrld.config.scans import MAX_SIDE as MAX_SIDE
from lightning_vrld.core.fits import Fit

Array = NDArray[Any]
S = TypeVar("S")
T = TypeVar("T")

MAX_VALUES = 2**27
"""The most values in one slice: 1 GiB of complex numbers."""
MAX_SLICES = 100_000
MAX_POINTS = 2**22
"""The most points on a slice's trajectory. Gridding keeps about 1 kB for each."""


def latest(method: Callable[[S, int], T]) -> Callable[[S, int], T]:
    """Remember a method's last answer, as slices come in turn. It keeps no scan alive."""
    known: WeakKeyDictionary[Any, tuple[int, T]] = WeakKeyDictionary()

    @wraps(method)
    def remembering(scan: S, index: int) -> T:
        if (last := known.get(scan)) is None or last[0] != index:
            known.clear()
            last = known[scan] = index, method(scan, index)
        return last[1]

    return remembering


@dataclass(frozen=True)
class KspaceSlice:
    """Centred k-space, and what the file says about it.

    Args:
        values: complex64 (coils, H, W), zero where unmeasured.
        columns: Booleans (W,), false for columns that are padding or masked out.
        masked: Whether the file says that it is undersampled.
        crop: The (H, W) of the finished image.
        target: The finished image, if the file has one.
        assumed: What was decided on the way, in words.
        noise: The file's own noise scan (coils, samples), scaled to the noise of the values.
        reference: Other k-space (coils, H, W) of the same place, to find coil maps from.
        possible_echoes: How many times the header's lines there are, if that is unexplained.
        times: When each column (W,) was measured, in any unit, if the file says.
        fits: What was fitted of the scanner on the way.
    """

    values: Array
    columns: Array | None = None
    masked: bool = False
    crop: tuple[int, ...] | None = None
    target: Array | None = None
    assumed: tuple[str, ...] = ()
    noise: Array | None = None
    reference: Array | None = None
    possible_echoes: int = 0
    times: Array | None = None
    fits: tuple[Fit, ...] = ()

    def measured(self) -> Array:
        """Return the values, with zeros in the columns that do not count."""
        return self.values if self.columns is None else self.values * self.columns


@dataclass(frozen=True)
class NonCartesianSlice:
    """K-space along a trajectory, one readout after another.

    Args:
        values: complex64 (coils, points).
        positions: (points, 2), along the image's rows and columns, in the file's own units.
        readouts: The number (points,) of each sample's readout.
        matrix: The image's (H, W), if a header gives it.
        own_trajectory: Whether the positions are from the file itself.
        assumed: What was decided on the way, in words.
        noise: The file's own noise scan (coils, samples), scaled to the noise of the values.
        field: The field of view in mm that the matrix spans, if the header gives it.
        fits: What was fitted of the scanner on the way.
    """

    values: Array
    positions: Array
    readouts: Array
    matrix: tuple[int, ...] | None = None
    own_trajectory: bool = False
    assumed: tuple[str, ...] = ()
    noise: Array | None = None
    field: tuple[float, ...] = ()
    fits: tuple[Fit, ...] = ()

    def measured(self) -> Array:
        """Return the values, all of which count."""
        return self.values


NO_COUNTS = -float(np.log(1e-6))
"""The line integral of a ray that has no counts."""


@dataclass(frozen=True)
class Field:
    """One detector row of the flat fields, or of the dark fields.

    Args:
        frames: (frames, detectors), or (1, 1) for one level.
        seconds: Each frame's exposure time.
        places: How many views were taken before each frame.
    """

    frames: Array
    seconds: Array | None = None
    places: Array | None = None

    @classmethod
    def even(cls, level: float) -> "Field":
        """Return a field with one level in every element."""
        return cls(np.full((1, 1), level, np.float32))

    def only(self, kept: Array) -> "Field":
        """Keep the frames that are marked."""
        parts = (None if part is None else part[kept] for part in (self.seconds, self.places))
        return Field(self.frames[kept], *parts)


@dataclass(frozen=True)
class SinogramSlice:
    """Line integrals, and as much of the geometry as the file knows. Lengths share one unit.

    Args:
        values: Line integrals (views, detectors). With no `counts`, they are as the file has them,
            which may be counts, transposed or not finite.
        counts: The dark-corrected counts behind each of them.
        angles: The views, in degrees if `surely_degrees`.
        source_origin: From the source to the rotation axis, for a fan beam.
        source_detector: From the source to the detector, for a fan beam.
        detector_pixel: The width of a detector element.
        image_size: The side, in pixels, of the data set's own reconstructions.
        axis: Their rotation axis, in rows and columns from the middle.
        centre: The column of the rotation axis, where the format lays it down.
        row_height: The height of a detector element. Unset: its width.
        millimetres: The unit of length, in millimetres.
        surely_degrees: False where the file names no unit, so that angles may be radians.
        is_row: Whether the file's slices are the rows of one detector.
        central_row: The row that is level with the source. Unset: the middle one.
        flats: The flat fields that have yet to be applied to the values.
        darks: The dark fields, likewise.
        seconds: Each view's exposure time.
        cone: A file that shows the beam to be a cone, of a geometry that is not read.
        gap_after: A projection whose successor is missing, going by the files' numbers.
        assumed: What was decided on the way, in words.
        fits: What was fitted of the scanner on the way.
    """

    values: Array
    counts: Array | None = None
    angles: Array | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    detector_pixel: float = 1.0
    image_size: int | None = None
    axis: float = 0.0
    centre: float | None = None
    row_height: float | None = None
    millimetres: float = 1.0
    surely_degrees: bool = True
    is_row: bool = False
    central_row: float | None = None
    flats: Field | None = None
    darks: Field | None = None
    seconds: Array | None = None
    cone: Path | None = None
    gap_after: Path | None = None
    assumed: tuple[str, ...] = ()
    fits: tuple[Fit, ...] = ()

    @property
    def has_exposures(self) -> bool:
        """Whether the exposure times of both the views and the flats are known."""
        return self.seconds is not None and bool(self.flats and self.flats.seconds is not None)


def beam(element: float, detectors: int, near: float, far: float) -> dict[str, Any]:
    """Return a slice's lengths. A source too far away to matter makes a parallel beam.

    Args:
        element: The width of a detector element.
        detectors: Their number.
        near: From the source to the axis.
        far: From the source to the detector.
    """
    # In elements, how far a fan's outermost ray strays from a parallel one within the object.
    if element * (detectors / 2) ** 2 / far > 0.5:
        return {"detector_pixel": element, "source_origin": near, "source_detector": far}
    return {"detector_pixel": element * near / far}


def transmission(counts: Array, dark: Array | float, flat: Array | float) -> tuple[Array, Array]:
    """Return the share of the beam that passes, and the counts. A dead element has no counts."""
    beam, passed = np.subtract(flat, dark), counts - dark
    alive = beam > 0
    return np.where(alive, passed / np.where(alive, beam, 1), 1), np.where(alive, passed.clip(0), 0)


def line_integrals(share: Array) -> Array:
    """Take -log, clipping at 1e-6 as 2DeteCT does."""
    integrals: Array = -np.log(share.clip(1e-6)).astype(np.float32)
    return integrals
