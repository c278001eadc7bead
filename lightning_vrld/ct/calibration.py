"""What holds for all slices of a file: how they are read, and their one rotation axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_vrld.config import SinogramSettings
from lightning_vrld.core.slices import Array, SinogramSlice, latest
from lightning_vrld.ct.air import Air, contrast, densest_bath, thinnest, widened
from lightning_vrld.ct.centre import Centre, find_axis
from lightning_vrld.ct.cleaning import blank_views, cleaned
from lightning_vrld.ct.extent import cut_ends, is_half_acquisition, is_off_centre
from lightning_vrld.ct.flat_field import is_shaded
from lightning_vrld.ct.geometry import beam_words, magnification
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
        column: Counted from 0.
        is_half: Whether each half of a full turn sees matter that the other misses.
        is_wide: Whether it is also so near an end that images must be widened.
        is_shared: False if each slice needs its own.
        assumed: How it was found, in words.
    """

    column: float
    is_half: bool = False
    is_wide: bool = False
    is_shared: bool = True
    assumed: tuple[str, ...] = ()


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
        settings = replace(self.settings, remove_stripes=False, level_air=False, mask_dead=True)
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
    def axis(self) -> Axis:
        """The axis that the clearest slices show."""
        first = self.read(self.rows[0])
        if first.centre is not None and not is_off_centre(first.centre, first.values.shape[1]):
            return Axis(first.centre)
        clear = [row for row, span in self._spans.items() if span >= max(self._spans.values()) / 2]
        return self._axis_of([self.read(row) for row in clear])

    @property
    def is_wide(self) -> bool:
        """Whether images span the long arm of a half acquisition, and not the detector."""
        return self.settings.widen and self.axis.is_wide

    def centred(self, raw: SinogramSlice) -> SinogramSlice:
        """Give a slice its axis."""
        axis = self.axis if self.axis.is_shared else self._axis_of([raw])
        said = ("the image was widened, as the scan is a half acquisition",) if self.is_wide else ()
        return replace(raw, centre=axis.column, assumed=(*raw.assumed, *axis.assumed, *said))

    def _axis_of(self, slices: list[SinogramSlice]) -> Axis:
        slices = [_in_one_sweep(raw) for raw in slices]
        first, found, cut = slices[0], [], np.zeros(2, bool)
        assert first.angles is not None
        angles, detectors = np.radians(first.angles), first.values.shape[1]
        for raw in slices:
            span = self.span_with(raw)
            values = cleaned(raw, replace(self.settings, remove_stripes=False), span).values
            cut |= (is_cut := cut_ends(values, span))
            if first.centre is None and contrast(values := widened(values)):
                found.append(find_axis(values, angles, _source(first), bool(is_cut.any())))
        axis = Axis(first.centre) if first.centre is not None else _agreed(found, first)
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
    total = len(around)
    return in_order(swept, np.linspace(0, total - 1, min(total, VIEWS)).round().astype(int))


def _agreed(found: list[Centre | None], raw: SinogramSlice) -> Axis:
    """Make one axis of those that some slices of a file show."""
    middle, centres = (raw.values.shape[1] - 1) / 2, [centre for centre in found if centre]
    column, error = np.median(centres, 0) if centres else (middle, math.inf)
    if error > 0.5 and abs(column - middle) < 3 * error:
        said = "the rotation axis was taken to be at the middle column, as the views do not show it"
        return Axis(middle, is_shared=bool(found), assumed=(said,))
    low, high = min(centres).column, max(centres).column
    is_apart = high - low > APART + 6 * error
    if not is_apart and abs(column - middle) < np.clip(2 * error, NEAR, 2 * NEAR):
        return Axis(middle)
    said = f"the rotation axis was found at column {column:.2f}"
    said += f", give or take {error:.1f}" if error > 0.25 else ""
    if is_apart:
        said += f", but ranges from {low:.1f} to {high:.1f}: take few data.sinogram.rows at a time"
    return Axis(float(column), is_shared=raw.is_row or not is_apart, assumed=(said,))
