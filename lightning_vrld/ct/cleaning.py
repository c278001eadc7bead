"""Find and correct the detector's faults in line integrals (views, detectors)."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lightning_vrld.config import SinogramSettings
from lightning_vrld.core.slices import NO_COUNTS, Array, SinogramSlice
from lightning_vrld.ct.air import Air
from lightning_vrld.ct.estimates import noise_level

OPAQUE_RAY = 6.0
"""A column whose line integrals stand out by more sees no beam."""


def turns_enough(angles: Array, arc: float = 120) -> bool:
    """Say whether views, in degrees, move the object enough to tell it from a column's fault."""
    return bool(len(angles) >= 12 and np.ptp(angles) > arc)


def filled(values: Array, bad: Array) -> Array:
    """Replace the bad rays by a line between the nearest good ones of their view."""
    values, columns = values.copy(), np.arange(values.shape[1])
    for view in np.flatnonzero(bad.any(1)):
        rays, lost = values[view], bad[view]
        rays[lost] = 0 if lost.all() else np.interp(columns[lost], columns[~lost], rays[~lost])
    return values


def blank_views(values: Array) -> Array:
    """Mark the views (views,) whose brightest part has under a twentieth of the usual beam."""
    brightest = np.quantile(values, 0.1, 1)
    blank: Array = brightest - np.median(brightest) > 3
    return blank


def dead_columns(values: Array, span: float, centre: float | None, turns: bool) -> Array:
    """Mark the columns (detectors,) that are stuck, or that stand out in many of the views."""
    smooth = _median(values, 7, "nearest")
    gaps, noise = abs(values - smooth), noise_level(values)
    apart = np.quantile(gaps, 0.6, 0)
    changes = np.ptp(values, axis=0) > 0
    is_stuck = ~changes & (_median(changes[None].astype("u1"), 7)[0] > 0) & (apart > 0)
    measures = [apart]
    if len(values) >= 32:
        # A wrong dark level shows only where little light is left.
        deepest = np.take_along_axis(gaps, smooth.argsort(0)[-(len(values) // 4) :], 0)
        measures.append(np.median(deepest, 0))
    seen = np.quantile(gaps, 0.95, 0)
    is_wild = np.any(
        [_stays(_stands_out(measure, noise, span, centre), measure, seen) for measure in measures],
        0,
    )
    is_wild &= turns and centre is not None
    # A wire or a tube's wall also stays in its column, but it lets some light through, it is dark,
    # and it lies on the axis, has a twin across it, or moves on.
    off = np.median(values - _median(values, 7), 0)
    is_far = abs(off) > max(2 * span, 8 * noise)
    is_matter = (off > 0) & (off < OPAQUE_RAY * max(1, span / 10))
    if centre is not None and span:
        shared = off + np.roll(off, 1).clip(0)  # The twin may lie between two columns.
        moves_on = np.quantile(gaps, 0.05, 0) < off / 3
        is_matter &= ~_is_one_sided(off, centre, shared) | moves_on
    dead: Array = is_stuck | (is_far & ~is_matter) | (is_wild & (bool(span) | (off < 0)))
    return dead


def failing_columns(values: Array, lost: Array) -> Array:
    """Mark the columns (detectors,) that lose many rays, and misread the others too.

    `lost` (views, detectors) has the rays with no counts.
    """
    shares = lost.mean(0)
    # Behind dense matter the columns nearby lose rays too.
    suspects = np.flatnonzero((shares > 0.05) & (shares > 4 * _median(shares[None], 7)[0]))
    failing = np.zeros(values.shape[1], bool)
    if not len(suspects):
        return failing
    values = filled(values, lost)
    apart, noise = abs(values - _median(values, 7, "nearest")), noise_level(values)
    for column in suspects:
        first = max(int(column) - 6, 0)
        nearby = apart[~lost[:, column], first : column + 7]
        if len(nearby) >= 8:
            in_column, others = (
                np.quantile(nearby, 0.7, 0)[column - first],
                np.quantile(nearby, 0.7),
            )
            failing[column] = in_column > 4 * max(float(others), noise)
    return failing


def zingers(values: Array, span: float) -> Array:
    """Mark the rays that are far brighter than their neighbours, in their view and in the next."""
    depth = np.minimum(_median(values, 5) - values, _median(values.T, 5).T - values)
    found: Array = depth > max(6 * noise_level(values), 0.03 * span)
    # Noise grows behind dense matter, and so do steps beside a thin gap. Both are measured nearby.
    steps = np.pad(abs(np.diff(values, axis=1)), ((2, 2), (6, 6)), mode="reflect")
    nearby = np.lib.stride_tricks.sliding_window_view(steps, (5, 12))[found]
    found[found] = depth[found] > 4 * np.quantile(nearby.reshape(-1, 60), 0.8, 1)
    return found


def _stands_out(gaps: Array, noise: float, span: float, centre: float | None) -> Array:
    """Mark the columns whose `gaps` (detectors,) to their neighbours are far above the usual."""
    # Up to three in a row may be dead, so each is compared with the columns beyond those.
    beside = np.pad(ndimage.median_filter(gaps, 3), 4, mode="reflect")
    usual = np.maximum(np.maximum(beside[:-8], beside[8:]), noise)
    marks: Array = (gaps > 8 * usual) & (gaps > 0.05 * span) & _is_one_sided(gaps, centre)
    return marks


def _stays(marks: Array, gaps: Array, seen: Array) -> Array:
    """Unmark the runs of columns whose `gaps` are also `seen`, in some views, in the next column.

    A thin wall or wire near the axis dwells in one column, but then it moves on.
    """
    marks, seen = marks.copy(), np.pad(seen, 1)
    for (run,) in ndimage.find_objects(ndimage.label(marks)[0]):
        marks[run] = max(seen[run.start], seen[run.stop + 1]) < 0.6 * gaps[run].max()
    return marks


def _is_one_sided(marks: Array, centre: float | None, twins: Array | None = None) -> Array:
    """A tube around the axis marks columns as a fault does, but alike on both sides of the axis."""
    if centre is None:
        return np.ones(len(marks), bool)
    across = np.round(2 * centre - np.arange(len(marks))).astype(int)
    inside = (across >= 0) & (across < len(marks))
    twins = marks if twins is None else twins
    highs, lows = (ndimage.maximum_filter1d(sign * twins, 3) for sign in (1, -1))
    mirrored = np.where(marks > 0, highs.take(across, mode="clip"), lows.take(across, mode="clip"))
    alone: Array = ~inside | (mirrored < 0.5 * abs(marks))
    return alone


def _median(values: Array, width: int, ends: str = "mirror") -> Array:
    smooth: Array = ndimage.median_filter(values, (1, width), mode=ends)
    return smooth


def cleaned(raw: SinogramSlice, settings: SinogramSettings, span: float) -> SinogramSlice:
    """Mask faulty rays, and take out the air's level. `span` is the scan's contrast.

    A masked ray has no counts, and so no weight. Its value is filled in for FBP alone.
    """
    is_blank = blank_views(raw.values) & (settings.mask_dead and raw.counts is not None)
    if raw.counts is None or not is_blank.any():
        return _cleaned(raw, settings, span)
    # Their neighbours stand in for views with no beam, so that no other fault is sought in them.
    nearest = ndimage.distance_transform_edt(is_blank, return_indices=True)[1][0]
    raw = replace(raw, values=raw.values[nearest], counts=raw.counts[nearest])
    raw = _cleaned(raw, settings, span)
    assert raw.counts is not None
    said = f"no weight was given to {is_blank.sum()} of the views, as the beam was off"
    return replace(raw, counts=raw.counts * ~is_blank[:, None], assumed=(*raw.assumed, said))


def _cleaned(raw: SinogramSlice, settings: SinogramSettings, span: float) -> SinogramSlice:
    values, bad, said = raw.values, np.zeros(raw.values.shape, bool), []
    assert raw.angles is not None
    turns = turns_enough(raw.angles)
    if settings.mask_dead:
        if raw.counts is not None and raw.counts.any():
            bad = (raw.counts <= 0) | (abs(values - NO_COUNTS) < 1e-4)
            bad |= failing_columns(values, bad)
        bad |= dead_columns(filled(values, bad), span, raw.centre, turns)
        values, columns = filled(values, bad), np.flatnonzero(bad.all(0))
        if len(columns):
            said.append(f"no weight was given to dead {column_words(columns)}")
        if rest := bad.sum() - len(columns) * len(bad):
            rays = f"{rest} ray{'s' * int(rest > 1)}"
            said.append(f"no weight was given to {rays} with no counts or no finite value")
    if settings.mask_zingers and (bright := zingers(values, span)).any():
        bad |= bright
        values = filled(values, bad)
        said.append(f"no weight was given to {bright.sum()} zinger{'s' * int(bright.sum() > 1)}")
    levels = settings.level_air is not False
    air = Air.of(values, span).level(values.shape[1], span) if levels else None
    if air is not None:
        values = values - air
        said.append(f"the air was brought to 0, from {air.mean():.3g} on average")
    counts = raw.counts
    if bad.any():
        counts = ~bad * (np.float32(1) if counts is None else counts)
    return replace(raw, values=values, counts=counts, assumed=(*raw.assumed, *said))


def column_words(numbers: Array) -> str:
    """Name some columns, and count the rest."""
    more = f" and {len(numbers) - 6} more" if len(numbers) > 6 else ""
    return f"column{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:6]))}{more}"
