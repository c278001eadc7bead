"""Compare how far chains miss the data that they were not given with how far they expect to.

With s^2 the spread of their predictions, e^2 the square error of their mean and n^2 the noise
variance, an honest error bar has e^2 = s^2 + n^2. The data are ruled by coarse detail and the
image's error by fine, so this is tested in bands, which count as they do in the error bar.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_vrld.core import Problem
from lightning_vrld.core.operator import take
from lightning_vrld.core.problem import Holdout
from lightning_vrld.uncertainty.error_bar import Image, anatomy

EDGES = (0.03, 0.06, 0.1, 0.17, 0.25, 0.35)
"""Between the bands, in cycles a pixel."""
BANDS = len(EDGES) + 1
TINY = float(np.finfo(float).tiny)
DOUBT = 0.3
"""The noise is known only roughly. A band with this share of it as its spread counts half."""
TRANSFER = 0.75
"""The gap that a left-out line leaves is harder to fill than the scan's own gaps, and the prior's
faults show more in it. So the image's variance is short by only this power of what is found."""


@dataclass(frozen=True)
class Finding:
    """What the left-out data show in each band (bands,).

    Args:
        shortfall: The variance that the predictions should have had, over the one that they had.
        sight: From 0 to 1, how far their spread stands out of the noise.
        words: What was left out.
    """

    shortfall: Image
    sight: Image
    words: str

    @classmethod
    def of(cls, holdout: Holdout, problem: Problem, twins: Tensor) -> "Finding":
        """Judge a pair (2, channels, H, W) that ran without some of the whole problem's data."""
        sums = _band_sums(holdout, problem, twins).numpy()
        (misses, spread, _), (kept_misses, kept_spread, _) = sums / sums[:, 2:].clip(1)
        # A sample misses the data that it was given by the noise, whatever its colour.
        noise, seen = kept_misses + kept_spread, sums[0, 2] > 0
        weight = spread + DOUBT * noise + TINY
        shortfall = (1 + (misses - noise - spread) / weight).clip(0.25)
        # A band in which nothing was left out takes after its neighbours.
        shortfall, sight = (
            np.interp(range(BANDS), np.flatnonzero(seen), measure[seen])
            for measure in (shortfall, spread / weight)
        )
        return cls(shortfall, sight, holdout.words)

    def applied(self, samples: Image, error: Image, noise: Image) -> tuple[Image, dict[str, Any]]:
        """Widen the error bar (H, W) of samples (chains, H, W), and return its columns too.

        It is never narrowed, as the check cannot see every error. `noise` is the part of `std`
        that is not from the chains, and which the check says nothing about.
        """
        inside = anatomy(samples.mean(0, dtype=float))
        shares = _band_shares(samples, inside)
        factor = float(self.shortfall @ shares) ** (TRANSFER / 2)
        from_chains, other = (
            float(np.mean(np.broadcast_to(part, inside.shape)[inside].astype(float) ** 2)) + TINY
            for part in (error, noise)
        )
        return error * max(factor, 1), {
            "holdout_ratio": math.sqrt((from_chains + other) / (factor**2 * from_chains + other)),
            "holdout_sight": float(self.sight @ shares),
            "left_out": self.words,
        }


def _band_sums(holdout: Holdout, problem: Problem, twins: Tensor) -> Tensor:
    """Sum (2, 3, bands) squared misses, spreads and ones, over the left-out data and the others."""
    operator, device = problem.likelihood.operator, twins.device
    bands = torch.bucketize(holdout.frequencies.float(), torch.tensor(EDGES)).to(device)
    left_out = holdout.left_out.to(device).expand(operator.blocks, -1)
    sums = torch.zeros(2, 3, BANDS, device=device)
    for part, residual in operator.residuals(twins, problem.likelihood.y):
        one, other = residual if residual.is_complex() else torch.fft.rfft(residual)
        misses, spread = ((one + sign * other).abs().square() / 4 for sign in (1, -1))
        terms = torch.stack([misses, spread, torch.ones_like(misses)])
        is_left_out = take(left_out, part, device)
        sums.index_add_(2, bands, torch.stack([terms * is_left_out, terms * ~is_left_out]).sum(2))
    return sums.cpu().double()


def _band_shares(samples: Image, inside: NDArray[np.bool_]) -> Image:
    """Return each band's share (bands,) of the spread of samples (chains, H, W) in a region."""
    mean = samples.mean(0, dtype=float)
    power = sum(abs(np.fft.fft2((sample - mean) * inside)) ** 2 for sample in samples)
    rows, columns = (np.fft.fftfreq(side) for side in mean.shape)
    bands = np.digitize(np.hypot(rows[:, None], columns), EDGES)
    sums = np.bincount(bands.ravel(), np.ravel(power), BANDS) + TINY
    shares: Image = sums / sums.sum()
    return shares
