"""What holds for all slices of a file: how they are read, their axis and their beam."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_vrld.config import SinogramSettings
from lightning_vrld.core.fits import Fit
from lightning_vrld.core.slices import Array, SinogramSlice, latest
from lightning_vrld.ct.air import Air, contrast, densest_bath, thinnest, widened
from lightning_vrld.ct.centre import Centre, find_axis
from lightning_vrld.ct.cleaning import blank_views, cleaned, turns_enough
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.extent import cut_ends, is_half_acquisition, is_off_centre
from lightning_vrld.ct.flat_field import is_shaded
from lightning_vrld.ct.geometry import Geometry, beam_words, magnification
from lightning_vrld.ct.hardening import find_curve
from lightning_vrld.ct.rays import some_views
from lightning_vrld.ct.reading import Reading, require_sinograms
from lightning_vrld.ct.view_order import OppositeRays, disorder
from lightning_vrld.errors import require

ROWS = 7
"""The most slices that a calibration reads."""
VIEWS = 720
"""The most views that the axis is found from."""
NEAR = 0.15
"""An axis that is found so close to the middle column is the middle."""
APART = 1.5
"""Slices whose axes lie further apart, in columns, do not share one."""
STEADY_BEAM = 0.1
"""A beam may be so much dimmer than in its flats, at one exposure, and nobody is asked."""
FAINT_BATH = 0.4
"""A bath is negligible while, across the view, it adds up to under this share of the contrast."""


def evenly_spaced(views: int, count: int | None) -> Array:
    """Choose `count` of the views, starting with the first."""
    return np.arange(count or views) * views // (count or views)


def in_order(raw: SinogramSlice, views: Array | None = None) -> SinogramSlice:
    """Keep some views, or all, sorted by angle, so that evenly spaced subsets are spread out."""
    assert raw.angles is not None
    views = np.arange(len(raw.values)) if views is None else views
    views = views[np.argsort(raw.angles[views], kind="stable")]
    counts = None if raw.counts is None else raw.counts[views]
    return replace(raw, values=raw.values[views], counts=counts, angles=raw.angles[views])


Read = Callable[[int], SinogramSlice]


@dataclass(frozen=True)
class Axis:
    """Where the rotation axis lies.

    Args:
        column: Counted from 0, in the detector's middle row.
        tilt: The columns by which it moves from one row to the next.
        is_half: Whether each half of a full turn sees matter that the other misses.
        is_wide: Whether it is also so near an end that images must be widened.
        is_shared: False if each slice needs its own.
        assumed: What was decided, in words.
        fits: What was found.
    """

    column: float
    tilt: float = 0.0
    is_half: bool = False
    is_wide: bool = False
    is_shared: bool = True
    assumed: tuple[str, ...] = ()
    fits: tuple[Fit, ...] = ()


class ScanCalibration:
    """Looks at a few of the chosen rows, whatever `data.views` and `data.max_slices` say.

    Args:
        source: Gives each slice as it is stored, with its flats and darks.
        count: The slices of the scan.
        path: What messages call it.
        is_bare: Whether nothing says which of its axes counts the views.
        settings: The user's options.
    """

    def __init__(
        self, source: Read, count: int, path: Path, is_bare: bool, settings: SinogramSettings
    ) -> None:
        self.source, self.count, self.path = source, count, path
        self.is_bare, self.settings = is_bare, settings
        self.rows = _few(settings.chosen_rows(count, path))

    @latest
    def _stored(self, index: int) -> SinogramSlice:
        """A file of one slice is calibrated and checked from one reading."""
        return self.source(index)

    @cached_property
    def _reading(self) -> Reading:
        stored_rows = {row: self._stored(row) for row in self.rows}
        if self.is_bare:
            spread = [stored_rows.get(row) or self.source(row) for row in _few(range(self.count))]
            require_sinograms(spread, self.path)
        slices = list(stored_rows.values())
        reading = Reading.of(slices, self.settings, self.path, self.is_bare)
        pairs = ((raw, reading(raw)) for raw in slices)
        stored, clearest = max(pairs, key=lambda pair: contrast(pair[1].values))
        said = beam_words(self.settings, clearest, self.count, self.path)
        reading = replace(reading, assumed=(*reading.assumed, *said))
        if not self.settings.check_views and self.settings.level_air is not None:
            return reading
        clearest = self._without_dead_rays(_in_one_sweep(clearest))
        require(
            not (self.settings.check_views and is_shaded(stored, clearest.values)),
            f"{self.path} has flats with a shadow that its views lack, as if the sample had "
            "stayed in the beam. Set --data.sinogram.flats to other ones, or to none. If they are "
            "meant as a reference, set --data.sinogram.check_views false.",
        )
        if self.settings.level_air is None:
            self._require_air(clearest.values, stored)
        return self._checked(reading, clearest) if self.settings.check_views else reading

    def _require_air(self, values: Array, stored: SinogramSlice) -> None:
        """Refuse to level a steady layer at the ends if, as matter, it would show in the image.

        Flats of another exposure explain any such layer, unless the file gives both exposures.
        """
        span, detectors = contrast(values), values.shape[1]
        if not span:
            return
        if (air := Air.of(values, span).level(detectors, span)) is None:
            require(
                not (stored.flats and self.settings.check_views)
                or -thinnest(values) < max(STEADY_BEAM, 0.1 * span),
                f"{self.path} has views that are brighter than its flats, and too little "
                "air to tell by how much. Set --data.sinogram.flats to some of the views' "
                "exposure, or keep them with --data.sinogram.level_air false.",
            )
            return
        layer = float(np.quantile(air.mean(1), 0.05))  # A beam that fades starts from its flats.
        if layer < STEADY_BEAM:
            return
        bath = layer if stored.has_exposures else densest_bath(values, layer)
        require(
            bath < FAINT_BATH * span,
            f"{self.path} has line integrals of {layer:.2g} at both ends of all views. If "
            "that is matter around the sample, such as a bath, set --data.sinogram.level_air "
            "false. If it is air, and the flats were brighter, set it to true.",
        )

    def _without_dead_rays(self, raw: SinogramSlice) -> SinogramSlice:
        raw = in_order(raw, np.flatnonzero(~blank_views(raw.values)))
        settings = replace(self.settings, level_air=False, mask_dead=True)
        return cleaned(raw, settings, contrast(raw.values))

    def _checked(self, reading: Reading, raw: SinogramSlice) -> Reading:
        """See that the views follow their angles, in the right sense and the right kind of beam."""
        assert raw.angles is not None
        opposite = OppositeRays(raw.values, np.radians(raw.angles), raw.centre)
        is_fan = bool(raw.source_origin) or opposite.show_a_fan()
        fault = disorder(raw.values, raw.angles, is_fan)
        require(
            not fault,
            f"The views of {self.path} do not follow their angles: {fault}. Correct "
            "data.sinogram.arc, give each view's angle as --data.sinogram.angles, or set "
            "--data.sinogram.check_views false.",
        )
        require(
            raw.source_origin or not (self.settings.refuse_cone and is_fan),
            f"{self.path} looks like a fan or cone beam, going by its opposite rays, but "
            "gives no distances. Set --data.sinogram.source_origin, source_detector and "
            "detector_pixel, or else --data.sinogram.check_views false.",
        )
        if not opposite.turn_back(_source(raw)):
            return reading
        said = "the angles were negated, as the fan's opposite rays agree only that way round"
        return replace(reading, angles=-reading.angles, assumed=(*reading.assumed, said))

    def read(self, index: int) -> SinogramSlice:
        """Return a slice as line integrals, with its geometry."""
        return self._reading(self._stored(index))

    @cached_property
    def _spans(self) -> dict[int, float]:
        return {row: contrast(self.read(row).values) for row in self.rows}

    def span_with(self, raw: SinogramSlice) -> float:
        """Return the contrast that a slice's faults are measured against."""
        in_slice = contrast(raw.values)
        return max(in_slice, *self._spans.values()) if raw.is_row else in_slice

    @cached_property
    def _clearest(self) -> dict[int, SinogramSlice]:
        least = max(self._spans.values()) / 2
        return {row: self._survey(row) for row, span in self._spans.items() if span >= least}

    def _survey(self, index: int) -> SinogramSlice:
        raw = _in_one_sweep(self.read(index))
        return cleaned(raw, self.settings, self.span_with(raw))

    @cached_property
    def axis(self) -> Axis:
        """The axis that the clearest slices show."""
        first = self.read(self.rows[0])
        if first.centre is not None and not is_off_centre(first.centre, first.values.shape[1]):
            return Axis(first.centre, self.settings.tilt or 0.0)
        return self._axis_of(self._clearest)

    @property
    def breadth(self) -> int | None:
        """The elements that images span, if that is twice the long arm of a half acquisition."""
        if not (self.settings.widen and self.axis.is_wide):
            return None
        last = self.read(self.rows[0]).values.shape[1] - 1
        return 2 * math.ceil(max(self.axis.column, last - self.axis.column) + 0.5)

    def centred(self, index: int) -> SinogramSlice:
        """Return a slice with its axis."""
        raw = self.read(index)
        axis = self.axis if self.axis.is_shared else self._axis_of({index: self._survey(index)})
        said = ("the image was widened, as the scan is a half acquisition",) if self.breadth else ()
        column = axis.column + axis.tilt * self._height(index)
        require(
            all(0 <= at < raw.values.shape[1] for at in (column, axis.column))
            or not self.settings.tilt,
            f"data.sinogram.tilt is {axis.tilt} columns a row, which takes the axis off the "
            f"detector of {self.path} in row {index}. Lower it.",
        )
        assumed = (*raw.assumed, *axis.assumed, *said)
        return replace(raw, centre=column, assumed=assumed, fits=axis.fits)

    def curve(self, index: int) -> tuple[float, float] | None:
        """Return the curve that undoes a slice's beam hardening, if the scan shows any."""
        return self._curve if self.axis.is_shared else self._curve_of({index: self._survey(index)})

    @cached_property
    def _curve(self) -> tuple[float, float] | None:
        return self._curve_of(self._clearest)

    def _curve_of(self, slices: dict[int, SinogramSlice]) -> tuple[float, float] | None:
        whole = []
        for row, raw in slices.items():
            assert raw.angles is not None
            values, detectors, span = raw.values, raw.values.shape[1], self.span_with(raw)
            # Matter that leaves the view, or that few directions see, makes views disagree too.
            is_whole = turns_enough(raw.angles, 150) and not cut_ends(values, span).any()
            if is_whole and span > 8 * noise_level(values):
                offset = (self.centred(row).centre or 0) - (detectors - 1) / 2
                angles = tuple(np.radians(raw.angles))
                whole.append((values, Geometry((1, 1), angles, detectors, 1, offset, _source(raw))))
        return find_curve(whole) if whole else None

    def _height(self, row: int) -> float:
        return row - (self.count - 1) / 2

    def _axis_of(self, slices: dict[int, SinogramSlice]) -> Axis:
        first, found, cut = next(iter(slices.values())), {}, np.zeros(2, bool)
        assert first.angles is not None
        angles, detectors, tilt = (
            np.radians(first.angles),
            first.values.shape[1],
            self.settings.tilt,
        )
        for row, raw in slices.items():
            cut |= (is_cut := cut_ends(raw.values, self.span_with(raw)))
            if first.centre is None and contrast(values := widened(raw.values)):
                found[self._height(row)] = find_axis(values, angles, _source(first), any(is_cut))
        axis = (
            _agreed(found, first, tilt) if first.centre is None else Axis(first.centre, tilt or 0)
        )
        is_half = is_half_acquisition(cut, angles, axis.column, detectors)
        is_wide = is_half and is_off_centre(axis.column, detectors, 1.5)
        return replace(axis, is_half=is_half, is_wide=is_wide)


def _few(rows: range) -> list[int]:
    return sorted({rows[(2 * n + 1) * len(rows) // (2 * ROWS)] for n in range(ROWS)})


def _source(raw: SinogramSlice) -> float:
    """Return the distance from the source to the axis, in elements as seen there."""
    return (raw.source_origin or math.inf) * magnification(raw) / raw.detector_pixel


def _in_one_sweep(raw: SinogramSlice) -> SinogramSlice:
    """Sort views from the widest gap on, as angles may wrap or span many turns. Thin them out."""
    assert raw.angles is not None
    around = np.sort(raw.angles % 360)
    start = around[np.diff(around, prepend=around[-1] - 360).argmax()]
    swept = in_order(replace(raw, angles=(raw.angles % 360 - start) % 360))
    return in_order(swept, some_views(len(around), VIEWS))


def _agreed(found: dict[float, Centre | None], raw: SinogramSlice, tilt: float | None) -> Axis:
    """Make one axis of those that some slices show, at these rows from the middle one."""
    middle, fits = (raw.values.shape[1] - 1) / 2, []
    shown = [(height, *centre) for height, centre in found.items() if centre]
    heights, columns, errors = np.transpose(shown or [(0, middle, math.inf)])
    error = float(np.median(errors))
    # The slices of a bare array may be unrelated, and a line passes through any two.
    if tilt is None and len(shown) > 2 - raw.is_row and (tilt := _tilt(heights, columns, error)):
        words = f"the rotation axis was found to lean by {tilt:.3g} columns a row"
        fits.append(Fit("tilt", tilt, "columns a row", words))
    tilt = tilt or 0.0
    columns = columns - tilt * heights
    column = float(np.median(columns))
    if error > 0.5 and abs(column - middle) < 3 * error:
        said = "the rotation axis was taken to be at the middle column, as the views do not show it"
        return Axis(middle, tilt, is_shared=bool(found), assumed=(said,), fits=tuple(fits))
    is_apart = np.ptp(columns) > APART + 6 * error
    if not is_apart and abs(column - middle) < max(NEAR, 2.5 * error):
        return Axis(middle, tilt, fits=tuple(fits))
    said = f"the rotation axis was found at column {column:.2f}"
    said += f", give or take {error:.1f}" if error > 0.25 else ""
    said += f", but ranges from {min(columns):.1f} to {max(columns):.1f}" if is_apart else ""
    fits.insert(0, Fit("centre", column, "columns", said))
    return Axis(column, tilt, is_shared=raw.is_row or not is_apart, fits=tuple(fits))


def _tilt(heights: Array, columns: Array, error: float) -> float:
    """Return the slope of the axes' line, or 0 unless it stands well clear of their scatter."""
    rows, others = np.triu_indices(len(heights), 1)  # Theil and Sen's, which one bad row leaves be.
    tilt = float(np.median((columns[rows] - columns[others]) / (heights[rows] - heights[others])))
    misses = columns - tilt * heights
    scatter = max(error, 1.5 * float(np.median(abs(misses - np.median(misses)))))
    is_line = np.ptp(misses) < APART + 6 * error
    return tilt if is_line and abs(tilt) * np.ptp(heights) > max(NEAR, 5 * scatter) else 0.0
