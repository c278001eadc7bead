"""From samples to the error that is expected of their mean, and whether that is the true error."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Image = NDArray[np.floating]

NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def anatomy(image: Image) -> NDArray[np.bool_]:
    """Mark what is brighter than a tenth of the range, and what that encloses, such as lungs.

    Empty background is easy to reconstruct, and would flatter every measure.
    """
    low, high = image.min(), np.quantile(image, 0.995)
    rim = np.median(np.r_[image[0], image[-1], image[:, 0], image[:, -1]])
    if low < -0.05 * high and abs(rim) < 0.02 * high:
        low = 0  # Streaks and fringes are darker than air, which would then count as bright.
    bright = ndimage.gaussian_filter(image, 1.0) > low + 0.1 * (high - low)
    inside: NDArray[np.bool_] = ndimage.binary_fill_holes(bright)
    return inside if inside.any() else ~inside


def check_spread(mean: Image, std: Image, target: Image) -> dict[str, float]:
    """Compare an error bar (H, W) with the error of the mean, inside the anatomy.

    The error over `std` is taken to be Gaussian.
    """
    from scipy import stats  # Slow to import, and of use only with a target.

    inside, span = anatomy(target), float(np.ptp(target))
    error = np.abs(mean.astype(float) - target)[inside] / span
    scale, law = np.maximum(std[inside].astype(float) / span, 1e-12), stats.norm()
    varied = np.ptp(scale) > 0 and np.ptp(error) > 0
    return {
        "spread_error": math.sqrt(np.mean(scale**2) / max(np.mean(error**2), 1e-24)),
        "rank_correlation": float(stats.spearmanr(scale, error).statistic) if varied else 0.0,
        "nll": float(np.mean(np.log(scale) - law.logpdf(error / scale))),
        **{
            f"coverage_{100 * level:.0f}": float(np.mean(error <= law.ppf((1 + level) / 2) * scale))
            for level in NOMINAL
        },
    }


POOLING = 2.5
"""The standard deviation, in pixels, of the window that a variance is pooled over."""
PAIR_VARIANCE = 0.03
"""The variance of a pair's mean over a chain's, as two pairs measure it with `brain` and `ct`."""


def variances(samples: Image, pairs: bool) -> tuple[Image, Image]:
    """Estimate the variance (H, W) of one chain, and of the mean, of samples (chains, H, W).

    Chains scatter about their own mean by the first less the second. Of a pair, only its mean adds
    to the second, and it takes two pairs to see that. An odd chain out adds its whole variance.
    """
    samples, count = samples.astype(float), len(samples)
    if count == 1:
        return np.zeros_like(samples[0]), np.zeros_like(samples[0])
    paired = count - count % 2 if pairs else 0
    means = (samples[0:paired:2] + samples[1:paired:2]) / 2
    of_pairs = 2 * paired * means.var(0, ddof=1) / count**2 if len(means) > 1 else 0.0
    singles = (count - paired) / count**2
    of_chain = (samples.var(0) + of_pairs) / (1 - singles)
    return of_chain, of_pairs + singles * of_chain


def spread_and_error(samples: Image, pairs: bool) -> tuple[Image, Image]:
    """Return the standard deviation (H, W) of samples, and the expected error of their mean.

    The truth is taken to be one more sample. Few chains say little about one pixel, so the error's
    variance is pooled over its neighbours.
    """
    of_chain, of_mean = variances(samples, pairs)
    # What the twins of a lone pair share is missing from their spread, and is left in their mean.
    unseen = 2 * PAIR_VARIANCE * of_chain if pairs and len(samples) == 2 else 0.0
    return np.sqrt(of_chain), np.sqrt(ndimage.gaussian_filter(of_chain + of_mean + unseen, POOLING))
