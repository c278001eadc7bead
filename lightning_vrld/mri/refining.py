"""Improve coil maps on the k-space outside the ACS region.

A few lines show neither a slight fold-over nor the maps' finer detail, but the rest of the data
show which maps explain them. Other maps are taken only if SENSE fits clearly better with them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_vrld.core.grids import centre_of, to_kspace
from lightning_vrld.mri.coil_maps import MAX_CALIBRATION, Espirit, calibration_width
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import coil_power
from lightning_vrld.mri.encoding import fold, sense, side_by_side

CLEAR = 0.06
"""The share of the misfit, and at least half as much of the noise's, that other maps must take."""
WIDER = 40
"""The lines that maps are found in again, once SENSE has filled them in."""


class _Trial(NamedTuple):
    maps: Tensor
    kspace: Tensor
    misfit: float

    def beats(self, other: "_Trial") -> bool:
        return other.misfit - self.misfit > CLEAR * max(other.misfit, 0.5)


def refined_maps(
    kspace: Tensor, points: Tensor, noise: Noise, sets: int | None
) -> tuple[Tensor, float]:
    """Return maps (sets, coils, H, W) for the `points` (H, W), and the share of misfit saved."""
    first = Espirit(kspace, points, noise)
    may_fold = not sets and first.may_fold
    is_narrow = calibration_width(points, MAX_CALIBRATION) < min(MAX_CALIBRATION, *points.shape)
    if len(kspace) * points.sum() < 1.5 * points.numel() or not (may_fold or is_narrow):
        return first.maps(sets), 0.0

    def tried(maps: Tensor) -> _Trial:
        joined = side_by_side(maps, maps[:, 0])[0]
        image = sense(noise.whitened(kspace), noise.whitened(joined), points)
        fit = to_kspace(fold(joined * image, points.shape))
        misfit = coil_power(noise.whitened(fit - kspace))[points].sum() / (2 * noise.std**2)
        # Each pixel of a second image takes up some noise, whatever its maps are.
        misfit = misfit + 1.2 * coil_power(maps[1:].flatten(0, 1)).sum()
        return _Trial(maps, kspace.where(points, fit), float(misfit / points.sum() / len(kspace)))

    best = tried(first.maps(sets or 1))
    if may_fold and (folded := tried(first.maps(2))).beats(best):
        best = folded
    if not is_narrow:
        return best.maps, 0.0
    filled = torch.zeros_like(points)
    centre_of(filled, tuple(min(WIDER, side) for side in points.shape)).fill_(True)
    wider = tried(Espirit(best.kspace, filled, noise, WIDER).maps(len(best.maps)))
    if not wider.beats(best):
        return best.maps, 0.0
    return wider.maps, 1 - wider.misfit / best.misfit
