"""Check that line integrals (views, detectors), sorted by angle, follow their angles."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.air import contrast, thinnest, widened
from lightning_vrld.ct.centre import find_axis, opposite_mismatch
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.extent import cut_ends


def disorder(values: Array, degrees: Array, is_fan: bool) -> str | None:
    """Say in what way views do not follow their angles, if they clearly do not."""
    steps = np.diff(degrees)
    if len(values) < 16 or not contrast(widened(values)):
        return None
    views = _coarse(values)
    span = np.median(np.ptp(views, axis=1))
    apart = cdist(views, views) / views.shape[1] ** 0.5
    following, usual = np.diagonal(apart, 1), np.median(apart)
    if usual < 0.04 * span:  # An object that looks the same from all sides shows only jitter.
        return None
    step, nearest = np.median(following), np.median(np.sort(apart)[:, 1])
    # Over wide steps, a box may come to look the same again.
    if step > 0.7 * usual and nearest < 0.4 * step and np.median(steps) <= 4.5:
        return "neighbours are no more alike than any two"
    # A column that fails for a while makes a jump too, but not in the median.
    moves = np.diff(_coarse(ndimage.median_filter(values, (1, 5))), axis=0).std(1)
    beside = np.maximum(np.r_[0, following[:-1]], np.r_[following[1:], 0])
    least = np.maximum(5 * beside, max(0.7 * usual, 4 * np.quantile(following, 0.9)))
    if ((np.minimum(following, moves) > least) & (steps < 2 * np.median(steps))).any():
        return "they jump where the angles do not"
    # Half a turn on, a view is the mirror image of the first.
    last, halfway = (_unlike_mirrored(views[n], views[0]) for n in (-1, len(views) // 2))
    is_closed = 150 < steps.sum() < 200 and apart[0, -1] < 2.5 * step
    if is_closed and last > max(3 * apart[0, -1], 2 * halfway, 0.02 * span):
        return "they end as they began, as after a full turn"
    # Under dim flats the air is below zero, and so may be the matter that reaches past an end.
    air = min(0.0, thinnest(values))
    if cut_ends(values - air, contrast(values)).any():
        return None
    is_full = not is_fan and 330 < steps.sum() < 361 and np.ptp(steps) < 0.1 * steps.mean()
    if is_full and halfway > max(3 * last, 2 * step, 0.02 * span):
        return "they end as the mirror image of the first, as after half a turn"
    noise = noise_level(values) * (views.shape[1] / values.shape[1]) ** 0.5
    if _moments_stray(views, degrees, noise):
        return "their shadows move as no one object's can"
    return None


def _coarse(values: Array) -> Array:
    """Keep only the coarse shapes, which are sure to change slowly, and not the beam's flicker."""
    width = values.shape[1] / 20
    views: Array = ndimage.gaussian_filter1d(values, width, 1)[:, :: max(1, int(width / 3))]
    return views - views.mean(1, keepdims=True)


def _moments_stray(views: Array, degrees: Array, noise: float) -> bool:
    """Say whether the first two moments of coarse views vary, but not as any one object's do.

    By the Helgason-Ludwig conditions, the first moment of untruncated views is a sine of the angle,
    and the second one of twice the angle. `noise` is that of one moment.
    """
    changes = views - views.mean(0)
    powers = np.linalg.qr(np.vander(np.linspace(-1, 1, views.shape[1]), 3, increasing=True))[0]
    moments = changes @ powers[:, 1:]
    turns, stray = np.exp(1j * np.radians(degrees)), np.empty_like(moments)
    for order, moment in enumerate(moments.T, 1):
        # About an axis that is off the middle, the second moment holds a share of the first.
        basis = np.c_[
            np.ones(len(turns)), (turns**order).real, (turns**order).imag, moments[:, : order - 1]
        ]
        stray[:, order - 1] = moment - basis @ np.linalg.lstsq(basis, moment)[0]
    least = max(0.2 * np.sum(moments**2), 0.08 * np.sum(changes**2), 4 * stray.size * noise**2)
    return bool(np.sum(stray**2) > least)


def _unlike_mirrored(view: Array, other: Array) -> float:
    return min(np.std(np.roll(view[::-1], shift) - other) for shift in range(len(view)))


class OppositeRays:
    """Past half a turn, lines are measured from both sides, and agree only in the true geometry.

    Args:
        values: Line integrals.
        angles: In radians.
        centre: The column of the axis, if it is known.
    """

    def __init__(self, values: Array, angles: Array, centre: float | None) -> None:
        self.values = ndimage.median_filter(values, (1, 3)).astype(float)
        self.angles, self.centre = angles, centre
        self.overlap = bool(np.ptp(angles) > math.pi + 0.1 and contrast(values))

    def turn_back(self, source: float) -> bool:
        """Say whether a fan, whose source is so many elements away, turned against its angles."""
        if math.isinf(source) or not self.overlap:
            return False
        # Turning the other way is the same as a source on the other side.
        ahead, back = (self._mismatch(side, self._axis(side)) for side in (source, -source))
        return back < min(0.6 * ahead, 0.03) and ahead < 1

    def show_a_fan(self) -> bool:
        """Say whether a near source, on either side, explains them far better than a far one."""
        if not self.overlap or (centre := self._axis(math.inf)) is None:
            return False
        # At the furthest of these, the outermost ray strays by an element from a parallel one.
        arm = self.values.shape[1] / 2
        sources = np.geomspace(2 * arm, max(2 * arm, arm**2), 10)
        best = min(self._mismatch(source, centre) for source in (*sources, *-sources))
        return best < 0.4 * self._mismatch(math.inf, centre)

    def _axis(self, source: float) -> float | None:
        if self.centre is not None:
            return self.centre
        found = find_axis(self.values, self.angles, source, is_cut=True)
        return found.column if found else None

    def _mismatch(self, source: float, centre: float | None) -> float:
        return (
            1.0 if centre is None else opposite_mismatch(self.values, self.angles, source)(centre)
        )
