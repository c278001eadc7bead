"""The lengths of a beam, as the file and the options give them, and the refusal of cones."""

import math
from dataclasses import replace
from pathlib import Path

from lightning_vrld.config import SinogramSettings
from lightning_vrld.core.slices import SinogramSlice
from lightning_vrld.errors import require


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
