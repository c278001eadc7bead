"""The `data.sinogram` options, and how they fill in what a file does not say."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from lightning_vrld.core.slices import SinogramSlice
from lightning_vrld.errors import require, require_positive


@dataclass(frozen=True)
class SinogramSettings:
    """What measured sinogram files may not say. Each wins over the file. Lengths share one unit.

    Args:
        angles: Each view's angle, anticlockwise.
        arc: Instead, the degrees over which the views are evenly spread.
        source_origin: From the source to the rotation axis. It makes the beam a fan.
        source_detector: From the source to the flat detector.
        detector_pixel: The width of a detector element. NIfTI takes it for millimetres. Unset: 1.
        image_pixel: The width of an image pixel. Unset: the image spans the detector's view.
        centre: The detector column of the rotation axis, counted from 0. Unset: from the data.
        photons: The counts of a ray through air. With it, rays are weighted by their photon noise.
        intensities: Whether the values are counts or transmissions, and not yet their -log.
            Unset: they are if the air is their brightest part.
        noise_std: The noise level of a typical ray's line integral. Unset: from the data.
        rows: The detector row to reconstruct, or [first, last], counted from 0. Unset: all.
        angle_unit: Unset: the file's, or else radians if the angles span under 6.3.
        end_included: Whether the last view lies at the very end of `arc`. Unset: only if, after a
            full turn, it repeats the first.
        level_air: Bring the air beside the object to zero, as where the beam has drifted. Unset:
            do so, but stop if it could be an even layer of matter.
        mask_dead: Give no weight to dead columns, and to values that are not finite.
        mask_zingers: Give no weight to single rays that are far too bright.
        remove_stripes: Take out the offsets of single columns, which would draw rings.
        widen: Model an object that is wider than the detector, and show all of a half acquisition.
        refuse_cone: False takes every row of a detector for a fan beam of its own.
        weigh_rays: Trust rays less where their counts are low, or their noise shows that they were.
        flats: A file or folder of flat fields, or `none`. Unset: the file's, or those beside it.
        darks: The same for the dark fields, or their one level.
        central_row: The row of a cone beam that is level with the source. Unset: the scanner's, or
            else the middle one.
        check_views: Refuse views that do not follow their angles, that show a fan with no
            distances, or whose flats hold the sample. Find which way a fan turns.
    """

    angles: list[float] | None = None
    arc: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    detector_pixel: float | None = None
    image_pixel: float | None = None
    centre: float | None = None
    photons: float | None = None
    intensities: bool | None = None
    noise_std: float | None = None
    rows: int | list[int] | None = None
    angle_unit: Literal["degrees", "radians"] | None = None
    end_included: bool | None = None
    level_air: bool | None = None
    mask_dead: bool = True
    mask_zingers: bool = True
    remove_stripes: bool = True
    widen: bool = True
    refuse_cone: bool = True
    weigh_rays: bool = True
    flats: str | None = None
    darks: float | str | None = None
    central_row: float | None = None
    check_views: bool = True

    def __post_init__(self) -> None:
        sizes = ("source_origin", "source_detector", "detector_pixel", "image_pixel", "photons")
        require_positive("data.sinogram.", **{k: getattr(self, k) for k in (*sizes, "noise_std")})
        require(not (self.angles and self.arc), "Set data.sinogram.angles or arc, not both.")
        ends = [0] if self.rows is None else np.ravel(self.rows).tolist()
        require(
            len(ends) in (1, 2) and 0 <= ends[0] <= ends[-1],
            f"data.sinogram.rows is {self.rows}. Give one row, or [first, last], counted from 0.",
        )

    def chosen_rows(self, count: int, path: Path) -> range:
        """Return the slices to reconstruct, of a file with so many."""
        ends = [0, count - 1] if self.rows is None else np.ravel(self.rows).tolist()
        require(
            ends[-1] < count,
            f"data.sinogram.rows is {self.rows}, but {path} has rows 0 to {count - 1}. Lower it "
            "or, if that file is no scan, move it or give the scan alone as data.path.",
        )
        return range(ends[0], ends[-1] + 1)

    def is_field(self, path: Path) -> bool:
        """Say whether a file is among the flats or darks that these settings name."""
        named = (
            Path(name).expanduser() for name in (self.flats, self.darks) if isinstance(name, str)
        )
        return any(path.resolve().is_relative_to(name.resolve()) for name in named)

    def with_lengths(self, raw: SinogramSlice, path: Path) -> SinogramSlice:
        """Lay these settings' lengths over a file's, and check that they fit its data."""
        detectors = raw.values.shape[1]
        near = self.source_origin or raw.source_origin
        far = self.source_detector or raw.source_detector
        element = self.detector_pixel or raw.detector_pixel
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
            self.centre is None or 0 <= self.centre < detectors,
            f"data.sinogram.centre is {self.centre}, but {path} has columns 0 to {detectors - 1}.",
        )
        if self.detector_pixel and not raw.source_origin:
            raw = replace(raw, millimetres=1.0, row_height=None)
        centre = raw.centre if self.centre is None else self.centre
        lengths = {"source_origin": near, "source_detector": far, "detector_pixel": element}
        return replace(raw, centre=centre, **lengths)  # type: ignore[arg-type]

    def beam_words(self, raw: SinogramSlice, count: int, path: Path) -> tuple[str, ...]:
        """Refuse a cone beam, whose rays cross slices, or say how a fan's rows are taken."""
        given = (self.central_row, raw.central_row, (count - 1) / 2)
        central = next(row for row in given if row is not None)
        rows = f"--data.sinogram.rows {math.ceil(central)}"
        require(
            raw.source_origin or not (raw.cone and self.refuse_cone),
            f"{raw.cone} shows a cone-beam scan, and only its central slice can be reconstructed. "
            f"Set {rows}, and source_origin, source_detector and detector_pixel beside it.",
        )
        if not raw.source_detector or count == 1:
            return ()
        if not (raw.is_row and self.refuse_cone):
            return ("each slice was taken for a fan beam of its own, and not for a row of a cone",)
        # Within the object, a row's rays leave its plane by this share of its height in the cone.
        slant = raw.detector_pixel * raw.values.shape[1] / 2 / raw.source_detector
        chosen = self.chosen_rows(count, path)
        require(
            len(chosen) <= 2 and all(abs(row - central) <= max(1, 0.25 / slant) for row in chosen),
            f"{path} is a cone-beam scan of {count} rows, and only its central slice can be "
            f"reconstructed. Set {rows}. If another row is level with the source, give that as "
            "data.sinogram.central_row too.",
        )
        return ("the row was taken for the central plane of a cone beam",)
