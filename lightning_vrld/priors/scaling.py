"""How an image in the scanner's units maps to the range that a prior was trained on."""

import torch
from torch import Tensor

from lightning_vrld.priors.protocol import Prior
from lightning_vrld.sampling.contracts import Denoiser


def peak(image: Tensor, quantile: float) -> float:
    """Return the magnitude that is scaled to 1: a high quantile, so hot pixels do not set it."""
    magnitudes = image.abs().flatten()
    rank = max(1, round(quantile * len(magnitudes)))
    highest = float(magnitudes.max())
    level = float(magnitudes.cpu().kthvalue(rank).values)
    # In a nearly empty image the quantile falls on the background.
    return level if level > 0.1 * highest else highest


def to_prior_range(image: Tensor, level: float, relative_phase: bool = False) -> Tensor:
    """Scale an image (H, W) to (channels, H, W), given its peak level.

    A real image maps from [0, level] to [-1, 1]. A complex one has no offset, and its two parts
    become two channels on [-2, 2], so that a step of noise means the same for both kinds. With
    `relative_phase` it is nearly real, and its real part is offset as a real image is.
    """
    scaled = 2 * image / (level or 1.0)
    if not image.is_complex():
        return scaled[None] - 1
    return torch.stack([scaled.real - float(relative_phase), scaled.imag])


def sampled_span(prior: Prior) -> tuple[float, float]:
    """Return where `to_prior_range` and the samplers put empty space and the peak."""
    return (0.0, 2.0) if prior.channels == 2 and not prior.relative_phase else (-1.0, 1.0)


def sampled_noise_range(prior: Prior) -> tuple[float, float]:
    """Return the noise levels that a prior knows, in the samplers' units."""
    gain = 2 / (prior.span[1] - prior.span[0])
    return gain * prior.noise_range[0], gain * prior.noise_range[1]


def in_sampled_units(denoiser: Denoiser, prior: Prior) -> Denoiser:
    """Let a denoiser in the prior's own units take images in the samplers'."""
    (own_empty, own_peak), (empty, _) = prior.span, sampled_span(prior)
    if prior.span == sampled_span(prior):
        return denoiser
    gain = 2 / (own_peak - own_empty)

    def rescaled(x: Tensor, sigma: float) -> Tensor:
        in_its_units = x / gain
        in_its_units[:, 0] += own_empty - empty / gain
        return x + gain * (denoiser(in_its_units, sigma / gain) - in_its_units)

    return rescaled
