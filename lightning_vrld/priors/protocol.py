"""What reconstruction asks of a prior."""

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
