"""Find the detector's faults in line integrals (views, detectors)."""

import numpy as np
from scipy import ndimage

from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.readers.reader import Array


def turns_enough(angles: Array) -> bool:
    """Say whether views, in degrees, move the object enough to tell it from a column's fault."""
    return bool(len(angles) >= 12 and np.ptp(angles) > 120)


def filled(values: Array, bad: Array) -> Array:
    """Replace the bad rays by a line between the nearest good ones of their view."""
    values, columns = values.copy(), np.arange(values.shape[1])
    for view in np.flatnonzero(bad.any(1)):
        own, lost = values[view], bad[view]
        own[lost] = 0 if lost.all() else np.interp(columns[lost], columns[~lost], own[~lost])
    return values


def dead_columns(values: Array, span: float, centre: float | None, turns: bool) -> Array:
    """Mark the columns (detectors,) that are stuck, or that stand out in many of the views."""
    apart = np.quantile(abs(values - _median(values, 7, "nearest")), 0.6, 0)
    # Up to three in a row may be dead, so each is compared with the columns beyond those.
    beside = np.pad(ndimage.median_filter(apart, 3), 4, mode="reflect")
    usual = np.maximum(np.maximum(beside[:-8], beside[8:]), noise_level(values))
    changes = np.ptp(values, axis=0) > 0
    is_stuck = ~changes & (_median(changes[None].astype("u1"), 7)[0] > 0) & (apart > 0)
    is_wild = (apart > 8 * usual) & (apart > 0.05 * span) & _is_one_sided(apart, centre)
    # A wire that hardly turns, or a tube's wall, stays in its column too, but is not so far out.
    off = np.median(abs(values - _median(values, 7)), 0)
    is_far = off > max(2 * span, 8 * noise_level(values))
    about = (len(off) - 1) / 2 if centre is None else centre
    is_far &= (off > 10 * span) | _is_one_sided(off, about)
    dead: Array = is_stuck | is_far | (is_wild & turns & (centre is not None))
    return dead


def zingers(values: Array, span: float) -> Array:
    """Mark the rays that are far brighter than their neighbours, in their view and in the next."""
    depth = np.minimum(_median(values, 5) - values, _median(values.T, 5).T - values)
    found: Array = depth > max(6 * noise_level(values), 0.03 * span)
    # Noise grows behind dense matter, and so do steps beside a thin gap. Both are measured nearby.
    steps = np.pad(abs(np.diff(values, axis=1)), ((2, 2), (6, 6)), mode="reflect")
    nearby = np.lib.stride_tricks.sliding_window_view(steps, (5, 12))[found]
    found[found] = depth[found] > 4 * np.quantile(nearby.reshape(-1, 60), 0.8, 1)
    return found


def stripes(values: Array, span: float, centre: float | None) -> Array:
    """Return each column's offset (detectors,), or 0 where it is not the same in all views.

    Sorting the views by value brings like rays side by side (Vo et al. 2018), where a median tells
    a column from its neighbours. Only the constant part is kept, so the noise stays as it was.
    """
    from algotom.prep.removal import remove_stripe_based_sorting

    if values.shape[1] < 16:
        return np.zeros(values.shape[1], np.float32)
    excess = values - remove_stripe_based_sorting(values, 7)
    offsets = np.median(excess, 0)
    parts = np.stack([np.median(part, 0) for part in np.array_split(excess, 8)])
    noise = ndimage.median_filter(np.median(abs(np.diff(values, 2, 0)), 0), 9) / 0.6745 / 6**0.5
    error = np.clip(noise, noise_level(values), 5 * noise_level(values)) / len(values) ** 0.5
    is_sure = abs(offsets) > np.maximum(7 * error, 0.002 * span)
    is_sure &= (parts * np.sign(offsets)).min(0) > 0.7 * abs(offsets) - 4 * error
    is_sure[[0, 1, -2, -1]] = False  # There the median mistakes a slope for a stripe.
    return np.where(is_sure & _is_one_sided(offsets, centre), offsets, 0).astype(np.float32)


def _is_one_sided(marks: Array, centre: float | None) -> Array:
    """A tube around the axis marks columns as a fault does, but alike on both sides of the axis."""
    if centre is None:
        return np.ones(len(marks), bool)
    across = np.round(2 * centre - np.arange(len(marks))).astype(int)
    inside = (across >= 0) & (across < len(marks))
    highs, lows = (ndimage.maximum_filter1d(sign * marks, 3) for sign in (1, -1))
    mirrored = np.where(marks > 0, highs.take(across, mode="clip"), lows.take(across, mode="clip"))
    alone: Array = ~inside | (mirrored < 0.5 * abs(marks))
    return alone


def _median(values: Array, width: int, ends: str = "mirror") -> Array:
    smooth: Array = ndimage.median_filter(values, (1, width), mode=ends)
    return smooth
