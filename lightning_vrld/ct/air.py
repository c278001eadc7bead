"""The air beside the object: it shows what a file's values are, and where their zero lies."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.estimates import noise_level

Kind = Literal["integrals", "counts", "negated", "unclear"]

OPAQUE = 30.0
"""No measured -log is this large. Larger values are counts, or integrals in units of their own."""
CLEAR = 1.2
"""No transmission is this large."""
MOST_DRIFT = 0.7
"""A beam may have halved since its flat field. A darker edge must be quite even to be air."""
WIDEST_BODY = 6.0
"""The radius, over the detector's, up to which a round body shows by the slope of its shadow."""


def outline(values: Array) -> Array:
    """Shrink a sinogram (views, detectors) to under 128 a side, without noise or stray columns."""
    some = ndimage.median_filter(values[:: max(1, len(values) // 64)], (1, 5), mode="mirror")
    step = max(1, values.shape[1] // 64)
    columns = np.linspace(0, values.shape[1] - 1, values.shape[1] // step).round().astype(int)
    shrunk: Array = ndimage.uniform_filter1d(some.astype(float), step, 1)[:, columns]
    return shrunk


def contrast(values: Array) -> float:
    """Return how far a typical view's values range beyond what its noise explains."""
    return max(0.0, float(np.median(np.ptp(outline(values), axis=1))) - 4 * _outline_noise(values))


def _outline_noise(values: Array) -> float:
    views, detectors = values.shape
    return noise_level(values[:: max(1, views // 64)]) / math.sqrt(max(1, detectors // 64))


def widened(values: Array) -> Array:
    """Thicken integrals (views, detectors) whose object is so thin that a median would erase it."""
    wide: Array = ndimage.maximum_filter1d(values, 3, 1)
    is_thin = contrast(wide) > 1.5 * contrast(values) + 4 * noise_level(values)
    return wide if is_thin else values


def kind_of(values: Array) -> Kind:
    """Say what values (views, detectors) are. Air is low in integrals, and high in counts.

    With no air in view, dense matter in one reading is a pore in the other. Then only values that
    no transmission reaches, and that are too small for counts, are sure to be integrals.
    """
    views, span = outline(values), contrast(values)
    low, high, ends = views.min(1), views.max(1), views[:, [0, -1]]
    is_large, is_whole = high.max() > OPAQUE, bool((values == values.round()).all())
    if not span:  # No object, or one as thin as a wire.
        above, below = (np.median(abs(end - low)) for end in (values.max(1), values.min(1)))
        is_shadow = below > above + 3 * noise_level(values)
        return "counts" if (is_large or is_shadow) and low.min() > 0 else "integrals"
    noise = 3 * _outline_noise(values)
    near = np.minimum(0.15 * (high - low) + noise, 0.5 * (high - low))
    is_bright = np.mean(high - ends.max(1) < near) > 0.8
    is_dark = np.mean(ends.min(1) - low < near) > 0.8
    at_zero = abs(np.median(ends.min(1))) < 0.05 * span
    if is_bright and is_dark:  # The axis is near one end, as in a half acquisition. Air is flatter.
        inward = abs(views[:, [1, -2]] - ends).mean(0) + ends.std(0)
        is_bright = not at_zero and inward.argmin() == ends.mean(0).argmax()
    # Between two limbs, the ends of truncated integrals are highest too. But they are not steady.
    is_steady = np.ptp(np.quantile(ends, (0.05, 0.95), 0), axis=0).min() < 0.25 * span + noise
    is_level = np.quantile(abs(np.diff(views[:, [0, 2, -3, -1]])), 0.9) < 0.1 * span
    # Inside a tube they are steady as well, but slope. Small values could be either.
    slopes = np.median(views[:, [4, -5]] - ends, 0)
    is_flat = abs(slopes).min() < 0.05 * span + noise / 3
    if is_bright and (is_steady or is_level) and (is_flat or is_large):
        if np.median(low) <= -0.05 * span:
            return "negated"
        # Pores take little from the integrals of a wide body, whose ends are then highest too.
        could_be_pores = np.median(low) > 0.6 * np.median(high) and not is_whole
        is_air = abs(np.median(ends.max(1)) - 1) < 0.02 or _has_plateau(views, span, noise)
        return "unclear" if could_be_pores and not is_air else "counts"
    if is_bright and is_steady and low.min() > 0:
        return "unclear"
    # Noise takes half of the air's integrals below zero, where no transmission falls.
    if np.mean(values[:, [0, -1]] <= 0) > 0.03 and high.max() > noise:
        could_be_counts = is_large or 0.5 < high.max() < CLEAR
        return "unclear" if could_be_counts and _is_shaded(views) else "integrals"
    if _has_plateau(-views, span, noise):
        return "unclear" if is_large and is_whole and not at_zero else "integrals"
    if high.max() <= noise:
        return "negated"
    # Few bodies are thinnest through the middle, where their transmissions are lowest.
    is_hollow = ends.mean(0).min() - np.array_split(views, 3, 1)[1].mean() > 0.1 * span
    is_in_range = CLEAR < high.max() <= OPAQUE and not is_whole
    return "integrals" if is_in_range and not is_hollow else "unclear"


def has_even_end(values: Array) -> bool:
    """Say whether views (views, detectors) show air at an end: near zero, or bright and flat."""
    views, span, noise = outline(values), contrast(values), 3 * _outline_noise(values)
    is_low = abs(np.median(views[:, [0, -1]], 0)).min() < 0.25 * abs(views).max()
    inward = abs(np.median(views[:, [4, -5]] - views[:, [0, -1]], 0)).min()
    is_flat = inward < 0.02 * span + noise / 3
    return bool(
        (is_low and _has_plateau(-views, span, noise))
        or (is_flat and _has_plateau(views, span, noise))
    )


def _has_plateau(views: Array, span: float, noise: float) -> bool:
    """Say whether an end of an outline is steady, and as high as any part of it ever is."""
    # Air keeps its level, or else it drifts with the whole view.
    for steadied in (views, views - views.mean(1, keepdims=True)):
        lower, upper = np.quantile(steadied, (0.1, 0.9), 0)
        for end in (np.s_[:3], np.s_[-3:]):
            is_steady = (upper - lower)[end].max() < 0.1 * span + noise
            if is_steady and upper.max() - upper[end].mean() < 0.08 * span + noise / 4:
                return True
    return False


def _is_shaded(views: Array) -> bool:
    """Say whether bright air lies between dark borders, as where slits shade the detector."""
    lit = np.flatnonzero(views.min(0) > 0.8 * views.max())
    inner = views[:, lit[0] : lit[-1] + 1] if len(lit) > 5 else views[:, :0]
    is_steep = len(lit) > 5 and views[:, : max(0, lit[0] - 3)].max(initial=0) < 0.2 * views.max()
    return bool(is_steep and (inner.min(1) < 0.8 * views.max()).all())


def thinnest(values: Array) -> float:
    """Return the lowest line integral of a typical view: that of air, if any is in view."""
    return float(np.median(outline(values).min(1)))


def brightest(values: Array) -> float:
    """Return the counts of air, or of the thinnest matter if no air is in view."""
    views = outline(values)
    ends, high = max(views[:, 0], views[:, -1], key=np.median), views.max(1)
    return float(np.median(ends if np.median(ends / high.clip(1e-30)) > 0.9 else high))


def shows_air(counts: Array) -> bool:
    """Say whether some columns of counts (views, detectors) are always about the brightest."""
    views, span = outline(counts), contrast(counts)
    shortfall = np.quantile(views.max(1, keepdims=True) - views, 0.9, 0)
    return not span or bool(np.sum(shortfall <= 0.15 * span + 4 * _outline_noise(counts)) > 1)


def is_body(values: Array, span: float) -> bool:
    """Say whether integrals (views, detectors) fall towards both ends as a wide body's shadow does.

    A bath or a rock around the sample is as steady as air that is off its flat field, and nearly
    as flat. But the shadow of a disc of radius R, where it is h at the arm a, slopes by
    h a / (R² - a²).
    """
    arm, levels = values.shape[1] / 2, values[:, [0, 1, -2, -1]].mean(1)
    drift = np.ptp([part.mean() for part in np.array_split(levels, min(4, len(levels)))])
    if levels.mean() <= max(0.1 * span, 2 * drift):
        return False
    slopes, errors = _end_slopes(values)
    least = max(levels.mean() / arm / (WIDEST_BODY**2 - 1), 1.5 * np.linalg.norm(errors))
    return bool(slopes.mean() > least and slopes.min() > 0.2 * slopes.max())


def densest_bath(values: Array, level: float) -> float:
    """Return the integral, across the view, of the densest round bath that passes for this air.

    By the slope of a disc's shadow, as in `is_body`, it is the narrowest that the ends allow. Ends
    that rise count alike, as a tube's wall may outweigh what fills it.
    """
    views = outline(values)  # On a fine detector, a ring can be the slope of a few columns.
    slopes, errors = _end_slopes(views)
    steepest = abs(slopes.mean()) + np.linalg.norm(errors) / 2
    return math.sqrt(level * steepest * views.shape[1] / 2)


def both_ends_slope(values: Array) -> bool:
    """Say whether neither end of integrals (views, detectors) is as flat as an even beam."""
    slopes, errors = _end_slopes(values)
    # Ends that fall could be a bath, which matters however dense the sample is.
    span = min(contrast(values), 1.0) if (slopes > 0).all() else contrast(values)
    return bool(span and (abs(slopes) > np.maximum(3 * errors, 0.15 * span / len(values.T))).all())


def _end_slopes(values: Array) -> Array:
    """Return the slopes (2,) inwards from both ends, and their errors. Few columns show none."""
    if values.shape[1] < 24:
        return np.zeros((2, 2))
    return np.transpose([_end_slope(values), _end_slope(values[:, ::-1])])


def _end_slope(values: Array) -> tuple[float, float]:
    """Return how steeply views rise from their first column, before any sample, and its error."""
    margin = values[:, : values.shape[1] // 4]
    profile = margin[margin.sum(1).argsort()[: max(1, len(values) // 2)]].mean(0)
    # Rings and the flat's own noise do not average out over the views.
    noise = float(np.median(abs(np.diff(profile, 2)))) / 0.6745 / 6**0.5
    columns = np.arange(len(profile))
    for count in np.geomspace(len(profile), 4, 10).round().astype(int):
        line = np.polyfit(columns[:count], profile[:count], 1)
        misses = profile[:count] - np.polyval(line, columns[:count])
        if misses.std() < 1.3 * noise + 0.03 * abs(line[0]) * count:
            break
    count = max(3, 2 * count // 3)  # The sample's edge may have begun in the rest.
    return np.polyfit(columns[:count], profile[:count], 1)[0], noise * (12 / count**3) ** 0.5


@dataclass(frozen=True)
class Air:
    """What lies at both ends of each view.

    Args:
        ends: The mean line integral (views, 2) there.
        is_air: Whether (views, 2) that end is flat, and as low as any part of the view.
        noise: The standard error of an end.
        offset: The part of an end's error that all views share, as from the columns' offsets.
    """

    ends: Array
    is_air: Array
    noise: float
    offset: float

    @classmethod
    def of(cls, values: Array, span: float) -> "Air":
        """Try wide margins first, as they have the least noise. `span` is the scan's contrast."""
        views, detectors = values.shape
        smooth, noise, found = ndimage.median_filter(values, (1, 3)), noise_level(values), []
        scale = span or np.inf  # With no object, the ends are air however they slope.
        is_covered, stripes = is_body(values, span), noise_level(values.mean(0, keepdims=True))
        is_even = _has_plateau(-outline(values), scale, 3 * _outline_noise(values))
        for width in (max(2, detectors // parts) for parts in (12, 32, 96)):
            ends, inner = (
                np.stack([side[:, n : n + width].mean(1) for side in (smooth, smooth[:, ::-1])], 1)
                for n in (0, width)
            )
            # Blur ties neighbours together, so the error is measured too, from view to view.
            jitter = np.median(abs(np.diff(inner - ends, axis=0))) / 0.6745 / 2 if views > 8 else 0
            error = float(np.clip(jitter, noise / width**0.5, noise))
            rise, allowed = inner - ends, 0.4 * scale * width / detectors
            lowest = ndimage.uniform_filter1d(smooth, width, 1).min(1, keepdims=True)
            is_air = (abs(rise) <= allowed + 4 * error) & (ends - lowest <= 0.1 * scale + 6 * error)
            if width < detectors // 12:  # A few columns outweigh a flat field only if quite even.
                spread = np.ptp(np.median([values[:, :3], values[:, -3:]], 1), axis=1)
                is_level = spread < 0.005 * span + 6 * noise / views**0.5
                is_air &= is_level | (ends < max(0.3, 0.3 * span))
            # Air is as even in the very last columns, which a tube's wall is not.
            last = np.stack([smooth[:, :2].mean(1), smooth[:, -2:].mean(1)], 1)
            step = np.median(last - ends, 0)
            is_air &= abs(step) <= allowed + noise * (0.5 + 4 / views**0.5)
            is_air &= (is_even | (ends < max(MOST_DRIFT, span))) & (not is_covered)
            seen = is_air.sum(0).clip(1)
            is_air &= abs((rise * is_air).sum(0) / seen) <= allowed + 4 * error / seen**0.5
            is_air &= _is_steady(ends, is_air, values, span, error)
            found.append(cls(ends, is_air, error, stripes / width**0.5))
        most = max(air.is_air.mean() for air in found)
        return next(air for air in found if air.is_air.mean() >= 0.95 * most)

    def level(self, detectors: int, span: float) -> Array | None:
        """Return the air's line integrals (views, detectors), unless unknown or all but 0."""
        seen, both = self.is_air.any(1), self.is_air.all(1)
        if seen.mean() < 0.85:
            return None
        tilt = float(np.median(np.diff(self.ends[both]))) if both.mean() > 0.5 else 0.0
        untilted = self.ends + tilt * np.array([0.5, -0.5])
        levels = (untilted * self.is_air).sum(1) / self.is_air.sum(1).clip(1)
        levels = np.interp(np.arange(len(levels)), np.flatnonzero(seen), levels[seen])
        # Views get levels of their own only as far as those differ by more than their noise.
        noise = self.noise**2 / self.is_air.sum(1)[seen].mean()
        reliability = max(0.0, 1 - 2 * noise / max(levels.var(), 1e-30))
        levels = levels.mean() + reliability * (levels - levels.mean())
        air: Array = levels[:, None] + tilt * np.linspace(-0.5, 0.5, detectors)
        least = max(0.005 * span, self.noise * (0.2 + 4 / len(levels) ** 0.5), 2.5 * self.offset)
        return air.astype(np.float32) if np.sqrt(np.mean(air**2)) > least else None


def _is_steady(ends: Array, is_flat: Array, values: Array, span: float, error: float) -> Array:
    """Matter can look flat too. But air rises and falls only a little, or with the whole view."""
    low, high = np.quantile(ends, (0.05, 0.95), 0)
    slack, masses = 0.03 * span + 4 * error, values.mean(1)
    drifts = np.diff(ends).std() < slack / 2 and (masses - ends.mean(1)).std() < masses.std()
    is_open = (is_flat.mean(0) > 0.85) & (drifts | (high - low < 0.1 * span + slack))
    steady: Array = is_open | (ends <= low + slack)
    return steady
