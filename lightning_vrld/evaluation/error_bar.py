"""From samples to their spread, and to the error that is expected of their mean."""

import numpy as np
from scipy import ndimage

from lightning_vrld.evaluation.uncertainty import Image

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
