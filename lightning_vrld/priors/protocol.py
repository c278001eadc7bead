"""What reconstruction asks of a prior, and how an image maps to the range of its training."""

from typing import Protocol

import torch
from torch import Tensor

from lightning_vrld.sampling.contracts import Denoiser


class Prior(Protocol):
    """A denoiser, and what it was trained on. Images and noise levels are in its own units."""

    channels: int
    """1 for real images, 2 for the parts of complex ones."""
    relative_phase: bool
    """Whether its complex images lack their smooth phase. Their real part is then as a real one."""
    span: tuple[float, float]
    """The values of empty space and of an image's peak, such as (-1, 1)."""
    peak_quantile: float
    """The quantile of an image's magnitude that counts as its peak."""
    noise_range: tuple[float, float]
    temperature: float
    """How far the fast sampler widens it. 0 for an exact prior, which it takes as it is."""

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, channels, H, W)."""

    def digest(self) -> str:
        """Identify the prior, so that no run or calibration goes on with another."""

    def prepared(self, device: torch.device, bfloat16: bool | None, compile: bool) -> Denoiser:
        """Return a denoiser of float32 images on this device. The two options are wishes."""

    def remarks(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Say what is assumed in using it on images of this (H, W)."""


class NoPrior:
    """Stands in where a method calls no denoiser, so that no network need be loaded."""

    channels, relative_phase, peak_quantile, temperature = 1, False, 0.995, 0.0
    span, noise_range = (-1.0, 1.0), (0.0, 1e3)

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Leave images as they are."""
        return x

    def digest(self) -> str:
        """Return the digest of no weights."""
        return ""

    def prepared(self, device: torch.device, bfloat16: bool | None, compile: bool) -> Denoiser:
        """Return itself."""
        return self

    def remarks(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Return none."""
        return ()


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
