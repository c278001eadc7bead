"""Decide, once for a file, which way its array lies, what its values are, and its angles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from lightning_vrld.config import SinogramSettings
from lightning_vrld.core.angles import are_radians, without_spares
from lightning_vrld.core.slices import Array, Field, SinogramSlice, line_integrals
from lightning_vrld.ct import air, flat_field
from lightning_vrld.ct.air import CLEAR, OPAQUE, Kind, contrast, outline
from lightning_vrld.ct.cleaning import filled
from lightning_vrld.ct.geometry import with_lengths
from lightning_vrld.errors import require

MOST_LOST = 0.25
"""The share of a slice's values that may be NaN or infinite."""


@dataclass(frozen=True)
class Reading:
    """How a file's slices become line integrals (views, detectors), with their geometry.

    Args:
        path: The file.
        settings: The user's options.
        fields: Which frames (2, frames) are flats and darks, if some were saved as views.
        angles: The views, in degrees.
        transposed: Whether the views are stored as columns.
        air: The counts of air, if the values are counts.
        negated: Whether the values are a logarithm that lacks its minus sign.
        assumed: What was decided, in words.
    """

    path: Path
    settings: SinogramSettings
    fields: Array | None
    angles: Array
    transposed: bool
    air: float | None
    negated: bool
    assumed: tuple[str, ...]

    @classmethod
    def of(
        cls, slices: Sequence[SinogramSlice], settings: SinogramSettings, path: Path, is_bare: bool
    ) -> "Reading":
        """Judge by the clearest of a few slices. Only a bare array's axes are open to doubt."""
        fields, said = _fields_among(_clearest(slices), settings), []
        if fields is not None:
            flats, darks = fields.sum(1)
            said.append(f"the outermost frames were taken for {flats} flats and {darks} darks")
        slices = [_finite(_corrected(raw, fields, path), settings, path) for raw in slices]
        raw = _clearest(slices)
        values, is_bare = raw.values, is_bare and raw.counts is None
        listed = settings.angles or (None if settings.arc else raw.angles)
        count = None if listed is None else len(listed)
        if transposed := is_bare and _is_transposed(values, count, path):
            values = values.T
            said.append("the array was transposed, as its views are columns")
        kind = _kind(values, settings, path) if raw.counts is None else "integrals"
        beam = _air_counts(values, settings, path) if kind == "counts" else None
        if beam and not (settings.intensities and beam == settings.photons):
            said.append(f"the values were taken for counts, with {beam:.5g} in air")
        if negated := kind == "negated":
            said.append("the values were negated, as the air is their highest part")
        angles, words = _angles(raw, values, settings, path)
        return cls(path, settings, fields, angles, transposed, beam, negated, (*said, *words))

    def __call__(self, raw: SinogramSlice) -> SinogramSlice:
        """Read one slice this way."""
        raw = _corrected(raw, self.fields, self.path)
        if self.transposed:
            raw = replace(raw, values=np.ascontiguousarray(raw.values.T))
        lost = ~np.isfinite(raw.values)
        raw = with_lengths(self.settings, _finite(raw, self.settings, self.path), self.path)
        values = -raw.values if self.negated else raw.values
        values = line_integrals(values / self.air) if self.air else values
        counts, photons = raw.counts, self.settings.photons or self.air
        if photons and counts is None:
            counts = photons * np.exp(-values.clip(-1, 50))
        if lost.any():
            counts = np.where(lost, 0, 1 if counts is None else counts).astype(np.float32)
        overruled = self.settings.angles or self.settings.arc
        said = [words for words in raw.assumed if not (overruled and "the angles" in words)]
        said += self.assumed
        return replace(raw, values=values, counts=counts, angles=self.angles, assumed=tuple(said))


def _clearest(slices: Sequence[SinogramSlice]) -> SinogramSlice:
    return max(
        slices, key=lambda raw: np.ptp(outline(np.nan_to_num(raw.values, posinf=0, neginf=0)))
    )


def _fields_among(raw: SinogramSlice, settings: SinogramSettings) -> Array | None:
    """Find a detector's flats and darks that nothing but their looks tells from its views."""
    frames = np.nan_to_num(raw.values, posinf=0, neginf=0)
    are_counts = raw.is_row and settings.intensities is not False and np.median(frames) > OPAQUE
    if raw.flats or raw.counts is not None or not are_counts or len(frames) < 8:
        return None
    fields = np.array(flat_field.fields_among(frames))
    is_field, angles = fields.any(0), settings.angles or raw.angles
    if angles is not None and len(angles) == len(frames) and not settings.arc:
        # A frame with an angle of its own is a view.
        is_still = (np.diff(angles, prepend=np.inf) == 0) | (np.diff(angles, append=np.inf) == 0)
        is_field &= is_still[is_field].all()
    return fields if is_field.any() else None


def _corrected(raw: SinogramSlice, fields: Array | None, path: Path) -> SinogramSlice:
    if fields is not None:
        flats, darks = (Field(raw.values[marks]) if marks.any() else None for marks in fields)
        is_view, angles = ~(fields[0] | fields[1]), raw.angles
        if angles is not None:
            is_aligned = len(angles) == len(is_view)
            angles = angles[is_view] if is_aligned else without_spares(angles, is_view.sum())
        views = {"values": raw.values[is_view], "angles": angles, "seconds": None}
        raw = replace(raw, flats=flats, darks=raw.darks or darks, **views)
    return flat_field.corrected(raw, path)


def _finite(raw: SinogramSlice, settings: SinogramSettings, path: Path) -> SinogramSlice:
    lost = ~np.isfinite(raw.values)
    require(
        lost.mean() <= MOST_LOST * settings.mask_dead,
        f"{path} holds NaN or infinite values, in {lost.mean():.1%} of a slice. Repair or remove "
        f"it. Up to {MOST_LOST:.0%} are passed over with data.sinogram.mask_dead.",
    )
    return replace(raw, values=filled(raw.values, lost)) if lost.any() else raw


def _kind(values: Array, settings: SinogramSettings, path: Path) -> Kind:
    if settings.intensities is not None:
        return "counts" if settings.intensities else "integrals"
    if (kind := air.kind_of(values)) != "unclear":
        return kind
    require(
        settings.photons and values.max() > OPAQUE,
        f"{path} shows no clear air at the detector's ends, so its values may be counts, "
        "transmissions or line integrals. Set --data.sinogram.intensities to false for line "
        "integrals, or else to true. Crop off any columns that slits shade.",
    )
    return "counts"


def _air_counts(counts: Array, settings: SinogramSettings, path: Path) -> float:
    """Return what a ray through air reads, in counts or in transmissions."""
    is_transmission = outline(counts).max() < CLEAR
    if settings.photons and not (is_transmission and settings.photons > OPAQUE):
        return settings.photons
    brightest = air.brightest(counts)
    require(brightest > 0, f"{path} holds no counts. Unset data.sinogram.intensities.")
    is_in_view = air.shows_air(counts) or air.kind_of(counts) == "counts"
    if is_transmission:
        integrals = line_integrals(counts)
        return brightest if is_in_view and not air.is_body(integrals, contrast(integrals)) else 1.0
    require(
        is_in_view and not air.both_ends_slope(line_integrals(counts / brightest)),
        f"{path} holds counts, but no even air to compare them with. Give the flat fields as "
        "--data.sinogram.flats or, if the beam is even, the counts of a ray through air as "
        "--data.sinogram.photons.",
    )
    return brightest


def _is_transposed(values: Array, angles: int | None, path: Path) -> bool:
    """Every view holds the same mass, whereas the columns run from air to the object's middle."""
    if angles is not None and (angles != values.shape[1]):
        return False
    by_row, by_column = (
        ndimage.median_filter(values.mean(axis, float), 7, mode="mirror").std() for axis in (1, 0)
    )
    if angles is not None and angles != len(values):
        return bool(by_row > by_column)
    if by_row <= max(3 * by_column, 0.1 * np.ptp(outline(values))) or not contrast(values.T):
        return False
    # The truncated views of a wide, flat body look like that too, but they do not end in air.
    require(
        air.has_even_end(values.T),
        f"{path} shows no air, so its views may be rows or columns. Set --data.axes to vd or dv.",
    )
    return True


def require_sinograms(slices: Sequence[SinogramSlice], path: Path) -> None:
    """Refuse a bare stack of projections, given some slices from all along its first axis."""
    if len(slices) < 3 or any(raw.flats or raw.counts is not None for raw in slices):
        return
    stack = np.stack([outline(np.nan_to_num(raw.values, posinf=0, neginf=0)) for raw in slices])
    # The values may be counts, whose mass is that of their logarithm.
    readings = (stack, np.log(stack)) if stack.min() > 0 else (stack,)
    clear, faint = zip(*map(_signs_of_projections, readings), strict=True)
    require(
        not (any(clear) or all(faint)),
        f"{path} looks like a stack of projections, and not of sinograms. Set --data.axes vsd if "
        "its first axis counts views, or svd if it counts slices.",
    )


def _signs_of_projections(stack: Array) -> tuple[bool, bool]:
    """Say whether matter moves along the first axis, while the second changes its mass more.

    The first answer is for clear signs. The second is for the faint ones of a truncated object.
    """
    masses = stack.mean(2)
    by_slice, by_row = masses.std(0).mean(), masses.std(1).mean()
    layout = (stack - masses[..., None]).std(0).mean()
    is_clear = layout > 5 * by_slice and by_row > np.clip(layout / 2, 5 * by_slice, 10 * by_slice)
    return bool(is_clear), bool(layout > 3 * by_slice and by_row > by_slice)


def _angles(
    raw: SinogramSlice, values: Array, settings: SinogramSettings, path: Path
) -> tuple[Array, list[str]]:
    """Return the views' angles in degrees, and what was assumed of them."""
    views, detectors = values.shape
    arc = None if _restates(settings.arc, raw.angles, views) else settings.arc
    given = [0.0, arc] if arc else settings.angles or raw.angles
    fix = "Set --data.sinogram.arc, such as 180, or --data.sinogram.angles."
    require(given is not None, f"{path} does not give its angles. {fix}")
    angles, said = np.array(given, float), []
    require(np.isfinite(angles).all(), f"The angles of {path} hold NaN. {fix}")
    require(len(angles) < 2 or np.ptp(angles), f"The angles of {path} are all the same. {fix}")
    require(
        arc or len(angles) == views,
        f"{path} has {views} views of {detectors} elements, but there are {len(angles)} angles. "
        f"Correct {'data.sinogram.angles' if settings.angles else 'their list'}. If the views are "
        "columns, set --data.axes dv, and for a stack of projections vsd.",
    )
    is_open = given is not raw.angles or not raw.surely_degrees
    if not settings.angle_unit and is_open and are_radians(angles):
        said.append("the angles were taken for radians, as they span under 6.3")
    if said or (settings.angle_unit == "radians" and is_open):
        angles = np.degrees(angles)
    if settings.arc and not arc:
        said.append("the views are not in order, so they keep their own angles within the arc")
    if not arc:
        return angles, said
    require(
        not raw.gap_after,
        f"The files' numbers have a gap after {raw.gap_after}, so data.sinogram.arc would turn "
        "them wrongly. Restore the missing ones, or list data.sinogram.angles.",
    )
    closed = settings.end_included
    if closed is None and (closed := abs(abs(angles[1]) - 360) < 0.5 and _ends_meet(values)):
        said.append("the last view repeats the first, so it was placed at the end of the arc")
    return np.arange(views) * angles[1] / max(1, views - closed), said


def _restates(arc: float | None, angles: Array | None, views: int) -> bool:
    """Say whether an arc is only the range of a file's angles, which jump about within it."""
    if not arc or angles is None or len(angles) != views or views < 4:
        return False
    turns_back = np.sum(np.diff(angles) * arc < 0)
    return bool(1 < turns_back < views - 2 and 0.85 < np.ptp(angles) / arc <= 1)


def _ends_meet(values: Array) -> bool:
    """Say whether the last view of a full turn is the first again, and not a step short of it.

    The change across the seam is measured along that of views further out, with other noise.
    """
    if len(values) < 8:
        return False
    near = ndimage.median_filter(values[[0, 1, 2, -1, -2, -3]].astype(float), (1, 3))
    seam, wider, widest = near[:3] - near[3:]
    # Across the seam and a view to each side lie 3 steps, or 2 if the ends meet.
    step, doubt = wider @ widest / 2, 2 * np.sqrt(np.sum((seam * widest) ** 2))
    is_least = seam @ seam < 0.7 * min(np.sum(np.diff(near[[0, 1, 3, 4]], axis=0)[::2] ** 2, 1))
    return bool(is_least and abs(seam @ widest) + doubt < 0.5 * step)
