"""Fit the offsets of the detector's columns, which are stripes in a sinogram and rings in images.

An offset is the same in all views, while the shadow of an object changes as it turns. So in each
octave of detail, the spread between sectors of the scan says how much of their mean is the object.
The sinogram shows whether there are offsets, and how large. The sampler then fits them again at
each level, to a residual from which its image has taken most of the object.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lightning_vrld.core.fits import Fit
from lightning_vrld.core.operator import take
from lightning_vrld.core.slices import Array
from lightning_vrld.ct.cleaning import column_words
from lightning_vrld.sampling.contracts import Subset

SECTORS = 8
DENSE = (2.2, 3.0, 12.0)
"""How many times chance the mean's power must be: in the finest octave, in a coarser one once the
finest has offsets, and in a coarser one on its own."""
LONE = 4.0
"""How many times its standard error the step to a lone stripe must be."""
FAINT = 0.002
"""Offsets under this share of the sinogram's range are left."""
MEDIAN_SQUARE = 0.455
"""That of a standard normal number."""
TINY = 1e-20


@dataclass(frozen=True)
class Stripes:
    """What a sinogram shows of its columns' offsets.

    Args:
        across: Where (detectors,) each column's mirror image in the axis lies.
        variances: That of all columns' offsets, in each octave (octaves, 1).
        columns: The numbers of the columns whose offsets stand out from the rest.
        offsets: The first estimate (detectors,).
    """

    across: Array
    variances: Array
    columns: Array
    offsets: Array

    @classmethod
    def of(cls, values: Array, centre: float) -> Self | None:
        """Find the offsets of line integrals (views, detectors), in order of angle, if any show."""
        if (detectors := values.shape[1]) < 16:
            return None
        # A median of slopes passes over the edges that cross a column in a few of the views.
        slopes = np.stack([np.median(part, 0) for part in np.array_split(np.diff(values), SECTORS)])
        profiles = np.pad(np.cumsum(slopes, 1, dtype=float), ((0, 0), (1, 0)))
        # Its errors add up across the detector, so coarse detail is from plain means.
        means = np.stack([part.mean(0) for part in np.array_split(values, SECTORS)])
        profiles += _blurred(means - profiles, 1.5)
        across, least = 2 * centre - np.arange(detectors), FAINT * np.ptp(profiles)
        lone = _lone(slopes, across, least)
        variances = _variances(*_steady(profiles - lone), across)
        found = cls(across, variances, np.flatnonzero(lone), lone)
        offsets = lone + found._of_all(*_steady(profiles - lone), caution=2)
        return replace(found, offsets=offsets) if abs(offsets).max() > least else None

    def fitted(self, profiles: Array) -> Array:
        """Return the offsets (detectors,) in sectors' mean residuals (sectors, detectors)."""
        means, chance = _steady(profiles)
        lone = np.zeros(profiles.shape[1])
        if len(self.columns):
            shapes = _octaves(np.equal.outer(self.columns, range(len(lone))).astype(float))
            shapes = shapes.transpose(1, 0, 2).reshape(len(self.columns), -1)
            weighted = shapes / (chance + self.variances).ravel()
            lone[self.columns] = np.linalg.solve(weighted @ shapes.T, weighted @ means.ravel())
            means = means - (lone[self.columns] @ shapes).reshape(means.shape)
        # An image that was fitted to the data leaves less between sectors than it errs by.
        return lone + self._of_all(means, chance, caution=10)

    def _of_all(self, means: Array, chance: Array, caution: float) -> Array:
        """Wiener-filter the means (octaves, detectors) of sectors, whose variance is `chance`."""
        power = _each(ndimage.gaussian_filter1d, means**2, _widths(means.shape[1]) / 2)
        # What is far too strong for these offsets is the object, such as a tube around the axis.
        steady = caution * chance + (power - 9 * self.variances).clip(0)
        return np.asarray((means * self.variances / (self.variances + steady)).sum(0))

    def fit(self, offsets: Array) -> Fit:
        """Report some offsets (detectors,)."""
        lone = np.flatnonzero(abs(offsets) > abs(offsets).max() / 4)
        where = "all columns" if self.variances.any() else column_words(lone)
        words = f"stripes of up to {abs(offsets).max():.2g} were removed from {where}"
        return Fit("column_offsets", offsets, "line integrals", words)


@dataclass(frozen=True)
class Rings:
    """Refits the offsets to the residual of data from which their first estimate is already taken.

    Args:
        stripes: What the sinogram shows.
        effects: What an offset of 1 adds to each datum (views, elements).
        merged: How many columns each element merges.
    """

    stripes: Stripes
    effects: Tensor
    merged: int

    def fitted(self, residual: Tensor, kept: Tensor) -> Tensor:
        """Fit offsets (chains, detectors) to the kept (views, 1) of (chains, views, elements)."""
        weights, first = self.effects * kept, self.stripes.offsets
        views = kept[:, 0].nonzero()[:, 0].tensor_split(SECTORS)
        sums = torch.stack([(residual * weights)[:, sector].sum(1) for sector in views], 1)
        sizes = torch.stack([weights[sector].square().sum(0) for sector in views])
        means = (sums / sizes.clamp(min=TINY)).repeat_interleave(self.merged, -1).cpu().numpy()
        means = np.pad(means, ((0, 0), (0, 0), (0, len(first) - means.shape[-1])), "edge")
        offsets = [self.stripes.fitted(profiles + first) for profiles in means]
        return torch.from_numpy(np.stack(offsets)).to(residual)

    def added(self, offsets: Tensor, part: Subset) -> Tensor:
        """Return what offsets (chains, detectors) still add to some views' data."""
        further = offsets - torch.from_numpy(self.stripes.offsets).to(offsets)
        further = further.unfold(1, self.merged, self.merged).mean(-1)
        return further[:, None] * take(self.effects, part, offsets.device)


def _lone(slopes: Array, across: Array, least: float) -> Array:
    """Return the offsets (detectors,) of lone stripes, from sectors' slopes (sectors, detectors-1).

    The rim of a round object makes a steady step too, but only a stripe steps back again.
    """
    steps = slopes - ndimage.median_filter(slopes, (1, 5), mode="nearest")
    means, usual = steps.mean(0), ndimage.uniform_filter1d(steps.var(0), 3) / len(steps)
    usual += np.median(means**2) / MEDIAN_SQUARE
    is_step = abs(means) > np.maximum(LONE * np.sqrt(usual.clip(0)), least)
    offsets = np.zeros(len(means) + 1)
    for (run,) in ndimage.find_objects(ndimage.label(_joined(is_step))[0]):
        path = np.cumsum((means * is_step)[run])
        if abs(path[-1]) < 0.5 * abs(path).max() and 1 < run.start < run.stop < len(means) - 1:
            offsets[run.start + 1 : run.stop + 1] = (
                path - np.linspace(0, path[-1], len(path) + 1)[1:]
            )
    # A wall or a gap around the axis has a twin across it, and a wire or a pore on it is its own.
    steady = np.pad(np.cumsum(means), (1, 0))
    steady -= ndimage.median_filter(steady, 15)
    for (run,) in ndimage.find_objects(ndimage.label(offsets)[0]):
        height = offsets[run][abs(offsets[run]).argmax()]
        shares = ndimage.maximum_filter1d(steady / height, 5)
        offsets[run] *= np.interp(across[run], range(len(offsets)), shares, 0, 0).max() < 0.5
    return offsets


def _joined(marks: Array) -> Array:
    """Fill the gaps of up to five columns between marks."""
    return np.asarray(marks | ndimage.binary_closing(marks, np.ones(6)))


def _variances(means: Array, chance: Array, across: Array) -> Array:
    """Return (octaves, 1) what most columns' means (octaves, detectors) have beyond chance."""
    detectors, white = means.shape[1], 0.0
    found: list[float] = []
    is_seen = (across >= 0) & (across <= detectors - 1)
    shares = np.square(_octaves(np.eye(1, detectors, detectors // 2))).sum((1, 2))
    for mean, usual, width, share in zip(means, chance, _widths(detectors), shares, strict=True):
        excess = np.median(mean**2 / usual) / MEDIAN_SQUARE / (1 + 12 * (width / detectors) ** 0.5)
        twins = ndimage.map_coordinates(mean, [across[is_seen]], mode="nearest")
        is_object = np.sign(mean[is_seen] * twins).sum() > 0.4 * is_seen.sum()
        variance = 0.0
        if excess > DENSE[0 if not found else 1 if white else 2] and not is_object:
            trials = np.geomspace(1e-3, 10, 81)[:, None] * np.median(mean**2)
            variance = trials[
                np.argmax(np.median(mean**2 / (usual + trials), 1) < MEDIAN_SQUARE), 0
            ]
        # The object hides coarse offsets, which are at least those of independent columns.
        white = white if found else variance / share
        found.append(max(variance, white * share))
    return np.array(found)[:, None]


def _steady(profiles: Array) -> tuple[Array, Array]:
    """Return the mean (octaves, detectors) of profiles (sectors, detectors), and its variance."""
    octaves, widths = _octaves(profiles), _widths(profiles.shape[1])
    chance = _each(ndimage.gaussian_filter1d, octaves.var(1), 2 * widths) / len(profiles)
    return octaves.mean(1), chance + TINY


def _widths(detectors: int) -> Array:
    return 0.8 * 2.0 ** np.arange(np.ceil(np.log2(detectors / 12 / 0.8)))


def _octaves(profiles: Array) -> Array:
    """Split profiles (n, detectors) into (octaves, n, detectors), leaving out the coarsest part."""
    blurs = [_blurred(profiles, width) for width in _widths(profiles.shape[1])]
    return -np.diff([profiles, *blurs], axis=0)


def _blurred(values: Array, width: float) -> Array:
    return np.asarray(ndimage.gaussian_filter1d(values, width, mode="nearest"))


def _each(smooth: Callable[[Array, Any], Array], rows: Array, sizes: Array) -> Array:
    return np.stack(list(map(smooth, rows, sizes)))
