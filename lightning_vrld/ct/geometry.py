"""Where the rays of a CT scan run.

Lengths are in image pixels, with x to the right and y up, as in ASTRA. At angle 0 the rays run up
the image and the detector runs to the right; the scanner then turns anticlockwise.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import torch
from torch import Tensor

from lightning_vrld.config import SinogramSettings
from lightning_vrld.core.slices import SinogramSlice
from lightning_vrld.errors import require


@dataclass(frozen=True)
class Geometry:
    """A parallel beam, or a fan beam with a flat detector.

    Args:
        shape: The image's (H, W).
        angles: The views, in radians, in any order.
        detectors: The number of detector elements.
        spacing: The width of an element, as seen at the rotation axis.
        offset: Elements from the middle of the detector to the shadow of the rotation axis.
        source: The distance from the source to the axis. Infinite for a parallel beam.
        axis: (rows, columns) from the middle of the image to the rotation axis.
    """

    shape: tuple[int, ...]
    angles: tuple[float, ...]
    detectors: int
    spacing: float = 1.0
    offset: float = 0.0
    source: float = math.inf
    axis: tuple[float, ...] = (0.0, 0.0)

    @property
    def pivot(self) -> tuple[float, float]:
        """The (row, column) of the rotation axis."""
        return (self.shape[0] - 1) / 2 + self.axis[0], (self.shape[1] - 1) / 2 + self.axis[1]

    def of_views(self, kept: Iterable[bool]) -> "Geometry":
        """Keep the views that are marked."""
        return replace(self, angles=tuple(compress(self.angles, kept)))

    def positions(self) -> Tensor:
        """Return each element's distance (detectors,) from the central ray, at the axis."""
        elements = torch.arange(self.detectors, dtype=torch.float64)
        return (elements - (self.detectors - 1) / 2 - self.offset) * self.spacing

    def field_of_view(self) -> Tensor:
        """Mark the pixels (H, W) within reach of the detector's longer arm."""
        reach = float(self.positions().abs().max())
        down, right = (torch.arange(n) - at for n, at in zip(self.shape, self.pivot, strict=True))
        return torch.hypot(down[:, None], right) <= reach / math.hypot(1, reach / self.source)

    def rays(self) -> tuple[Tensor, Tensor]:
        """Return a point on each ray and its direction: (views, detectors, 2) of (row, column)."""
        angles = torch.tensor(self.angles, dtype=torch.float64)[:, None]
        across = torch.stack([-angles.sin(), angles.cos()], -1)
        along = torch.stack([-angles.cos(), -angles.sin()], -1)
        sideways = self.positions()[:, None] * across
        return torch.tensor(self.pivot) + sideways, along + sideways / self.source


def half_circle(shape: tuple[int, ...], views: int) -> Geometry:
    """Return the evenly spaced parallel beam of `deepinv.physics.Tomography`."""
    detectors = math.ceil(math.hypot(*shape))
    # deepinv pads the image to the detector's width, and turns it about the middle of the result.
    axis = tuple((detectors - side) / 2 - (detectors // 2 - side // 2) for side in shape)
    return Geometry(shape, tuple(math.pi * k / views for k in range(views)), detectors, axis=axis)


def with_lengths(settings: SinogramSettings, raw: SinogramSlice, path: Path) -> SinogramSlice:
    """Lay the options' lengths over a file's, and check that they fit its data."""
    detectors = raw.values.shape[1]
    near = settings.source_origin or raw.source_origin
    far = settings.source_detector or raw.source_detector
    element = settings.detector_pixel or raw.detector_pixel
    require(
        0 < element < math.inf,
        f"{path} gives its elements a width of {element}. Set data.sinogram.detector_pixel.",
    )
    require(
        (near is None and far is None)
        or (near and far and near <= far and element * detectors < far),
        f"A fan beam needs data.sinogram.source_origin ({near}) up to source_detector ({far}), "
        f"in the unit of detector_pixel ({element}). Correct them for {path}.",
    )
    require(
        settings.centre is None or 0 <= settings.centre < detectors,
        f"data.sinogram.centre is {settings.centre}, but {path} has columns 0 to {detectors - 1}.",
    )
    require(
        settings.column_offsets is None or len(settings.column_offsets) == detectors,
        f"data.sinogram.column_offsets needs one for each of the {detectors} columns of {path}.",
    )
    if settings.detector_pixel and not raw.source_origin:
        raw = replace(raw, millimetres=1.0, row_height=None)
    centre = raw.centre if settings.centre is None else settings.centre
    lengths = {"source_origin": near, "source_detector": far, "detector_pixel": element}
    return replace(raw, centre=centre, **lengths)  # type: ignore[arg-type]


def beam_words(
    settings: SinogramSettings, raw: SinogramSlice, count: int, path: Path
) -> tuple[str, ...]:
    """Refuse a cone beam, whose rays cross slices, or say how a fan's rows are taken."""
    given = (settings.central_row, raw.central_row, (count - 1) / 2)
    central = next(row for row in given if row is not None)
    rows = f"--data.sinogram.rows {math.ceil(central)}"
    require(
        raw.source_origin or not (raw.cone and settings.refuse_cone),
        f"{raw.cone} shows a cone-beam scan, and only its central slice can be reconstructed. "
        f"Set {rows}, and source_origin, source_detector and detector_pixel beside it.",
    )
    if not raw.source_detector or count == 1:
        return ()
    if not (raw.is_row and settings.refuse_cone):
        return ("each slice was taken for a fan beam of its own, and not for a row of a cone",)
    # Within the object, a row's rays leave its plane by this share of its height in the cone.
    slant = raw.detector_pixel * raw.values.shape[1] / 2 / raw.source_detector
    chosen = settings.chosen_rows(count, path)
    require(
        len(chosen) <= 2 and all(abs(row - central) <= max(1, 0.25 / slant) for row in chosen),
        f"{path} is a cone-beam scan of {count} rows, and only its central slice can be "
        f"reconstructed. Set {rows}. If another row is level with the source, give that as "
        "data.sinogram.central_row too.",
    )
    return ("the row was taken for the central plane of a cone beam",)


def magnification(raw: SinogramSlice) -> float:
    """Return how much larger things are on the detector than at the axis."""
    return (raw.source_detector or 1.0) / (raw.source_origin or 1.0)
