"""Take the scanner's faults out of a slice, in the reverse of the order in which they arose."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_vrld.core.fits import Fit
from lightning_vrld.core.slices import Array, SinogramSlice
from lightning_vrld.ct.calibration import ScanCalibration
from lightning_vrld.ct.cleaning import cleaned, turns_enough
from lightning_vrld.ct.hardening import linearised
from lightning_vrld.ct.rays import with_counts
from lightning_vrld.ct.stripes import Rings, Stripes
from lightning_vrld.errors import require

HARDENING = "per line integral, and per its square"


@dataclass(frozen=True)
class Corrected:
    """A slice's line integrals, the stripes that it had, and each ray's slope of hardening."""

    raw: SinogramSlice
    stripes: Stripes | None
    slopes: Array

    def rings(self, ray_weights: Array, merged: int, scale: float) -> Rings | None:
        """Return what refits the stripes, once the data are merged, weighted and scaled."""
        if not self.stripes:
            return None
        slopes = self.slopes[:, merged // 2 :: merged][:, : ray_weights.shape[1]]
        return Rings(self.stripes, torch.from_numpy(ray_weights * slopes / scale), merged)


def corrected(raw: SinogramSlice, index: int, calibration: ScanCalibration) -> Corrected:
    """Correct the views of a slice, which are in order of angle and have their axis."""
    settings, stripes = calibration.settings, None
    if settings.column_offsets is not None:
        raw = replace(raw, values=raw.values - np.array(settings.column_offsets, "f4"))
    raw = cleaned(raw, settings, calibration.span_with(raw))
    assert raw.angles is not None
    assert raw.centre is not None
    if settings.remove_stripes and settings.column_offsets is None and turns_enough(raw.angles):
        stripes = Stripes.of(raw.values, raw.centre)
    if stripes:
        values = (raw.values - stripes.offsets).astype(np.float32)
        raw = replace(raw, values=values, fits=(*raw.fits, stripes.fit(stripes.offsets)))

    named = calibration.curve(index) if settings.hardening is None else settings.hardening
    if not (curve := np.ravel(named or 0)).any():
        return Corrected(raw, stripes, np.ones_like(raw.values))
    values, slopes = linearised(raw.values, curve)
    require(
        slopes.min() > 0,
        f"data.sinogram.hardening is {named}, a curve that falls within the values of "
        f"{calibration.path}. Give one that rises, or leave it unset.",
    )
    if settings.hardening is None:
        deepest = np.polyval([*curve[::-1], 0], np.quantile(raw.values, 0.999).clip(0))
        words = f"beam hardening was undone, which raised the deepest rays by {deepest:.0%}"
        raw = replace(raw, fits=(*raw.fits, Fit("hardening", curve, HARDENING, words)))
    raw = with_counts(raw) if settings.weigh_rays else raw
    counts = (
        1 if raw.counts is None else raw.counts
    ) / slopes**2  # The noise grows with the slope.
    return Corrected(replace(raw, values=values, counts=counts), stripes, slopes)
