"""Find the column of the rotation axis in line integrals (views, detectors), sorted by angle."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.alignment import aligned
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.stripes import Stripes


class Centre(NamedTuple):
    """A column, and its standard error."""

    column: float
    error: float


def find_axis(values: Array, angles: Array, source: float, is_cut: bool) -> Centre | None:
    """Use the best evidence that the scan has, if it has any.

    Args:
        values: With the air at zero.
        angles: In radians.
        source: The distance from the source to the axis, in elements as seen there.
        is_cut: Whether the object reaches past the detector.
    """
    lines, values = values / abs(values).max(), ndimage.median_filter(values, (1, 3)).astype(float)
    step = float(np.median(np.diff(angles))) if len(angles) > 3 else math.inf
    beyond = np.ptp(angles) - math.pi
    if beyond > max(2 * step, 0.3 if math.isinf(source) else 0.05):
        return _by_opposite_rays(values, angles, source)
    mass = None if is_cut or math.isfinite(source) else _by_mass(values, angles)
    if -beyond > min(2.5 * step, 0.5):
        return mass
    start = mass.column if mass and mass.error < 2 else (values.shape[1] - 1) / 2
    fit = Centre(*aligned(lines, angles, source, start, is_cut))
    # The mass has less noise, but is led astray by uneven air, stripes and beam hardening.
    doubt = math.hypot(fit.error, step * values.shape[1] / 120)  # Sparse views miss small things.
    if mass and mass.error < doubt and abs(fit.column - mass.column) < 0.1 + 2 * doubt:
        return fit if Stripes.of(lines, fit.column) else mass
    return fit


def _by_mass(values: Array, angles: Array) -> Centre | None:
    """The centre of mass traces c + a cos + b sin."""
    top = np.quantile(values, 0.99)
    if top <= 0 or len(angles) < 4:
        return None
    # The air's noise would pull the centre towards the middle, so only the object's shadow counts.
    width = max(3, values.shape[1] // 50)
    least = np.clip(5 * noise_level(values) / width**0.5, 0.02 * top, 0.3 * top)
    is_lit = ndimage.uniform_filter1d(values, width, 1) > least
    is_lit = ndimage.maximum_filter1d(is_lit, 2 * width + 1, 1)
    mass = np.where(is_lit, values, 0) + 1e-12 * top
    traced = mass @ np.arange(values.shape[1]) / mass.sum(1)
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    inverse = np.linalg.pinv(basis, 1e-9)
    misses = traced - basis @ inverse @ traced
    # Misses that follow each other, as from beam hardening, count as few.
    together = np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-30), 0, 0.9)
    spread = misses.std(ddof=3) * ((1 + together) / (1 - together)) ** 0.5
    # On a short arc the slightest bend of the trace leaves no misses, yet moves the centre far.
    bend = 3e-4 * values.shape[1] * max(0, abs(inverse[0]).sum() - 2)
    error = math.hypot(spread * np.linalg.norm(inverse[0]), bend)
    return Centre(float(inverse[0] @ traced), error)


def _by_opposite_rays(values: Array, angles: Array, source: float) -> Centre | None:
    """Past half a turn, lines are measured twice: once from each side."""
    mismatch, detectors = opposite_mismatch(values, angles, source), values.shape[1]
    coarse = max(0.5, round(detectors / 100) / 2)
    rough = _best(mismatch, np.arange(max(2, detectors / 100), 0.99 * detectors - 2, coarse))
    column = rough and _best(mismatch, rough + np.arange(-2 * coarse - 1, 2 * coarse + 1.1, 0.5))
    return None if column is None else Centre(column, 0.05)


def opposite_mismatch(values: Array, angles: Array, source: float) -> Callable[[float], float]:
    """Return how badly the two measurements of each line agree, for any column of the axis."""
    detectors = values.shape[1]
    angles, first = np.unique(angles, return_index=True)
    values = ndimage.gaussian_filter1d(values[first], 1.0)
    step = np.median(np.diff(angles))
    if 0 < angles[0] + math.tau - angles[-1] < 2.5 * step:
        angles, values = np.append(angles, angles[0] + math.tau), np.vstack([values, values[:1]])
    chosen, columns = np.arange(0, len(angles), -(-len(angles) // 90)), np.arange(detectors)

    def mismatch(centre: float) -> float:
        # The ray in column d meets the mirrored column's at this angle.
        turn = math.pi + 2 * np.arctan((columns - centre) / source)
        wanted = (angles[chosen, None] + turn - angles[0]) % math.tau + angles[0]
        place = np.interp(wanted, angles, np.arange(len(angles)), right=np.nan)
        before = np.nan_to_num(place).astype(int).clip(max=len(angles) - 2)
        share = place - before
        opposite = values[before, columns] * (1 - share) + values[before + 1, columns] * share
        return _mismatch(values[chosen], opposite, centre)

    return mismatch


def _mismatch(views: Array, other: Array, centre: float) -> float:
    """Return 0 for mirror images, and about 1 for unrelated views, however little they overlap."""
    twice = round(2 * centre)
    both = slice(max(0, twice - views.shape[1] + 1), max(0, twice + 1))
    a, b = views[:, both], other[:, both][:, ::-1]
    known = np.isfinite(b)
    if known.sum() < 8:
        return 1.0
    floor = 1e-3 * views.var() + 1e-30  # Or two stretches of air would be a perfect match.
    return float((np.var((a - b)[known]) + floor) / (a[known].var() + b[known].var() + floor))


def _best(mismatch: Callable[[float], float], columns: Array) -> float | None:
    """Return where the mismatch is least, unless that is at an end or is no match at all."""
    columns = np.unique(np.round(2 * columns) / 2)
    scores = np.array([mismatch(column) for column in columns])
    best = int(scores.argmin()) if len(scores) else 0
    if not 0 < best < len(scores) - 1 or scores[best] > 0.5:
        return None
    curve, slope, _ = np.polyfit(
        columns[best - 1 : best + 2] - columns[best], scores[best - 1 : best + 2], 2
    )
    return float(columns[best] - slope / (2 * curve)) if curve > 0 else float(columns[best])
