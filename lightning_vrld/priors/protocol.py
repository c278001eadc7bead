"""What reconstruction asks of a prior."""

from typing import Protocol

import torch
from torch import Tensor

from lightning_vrld.sampling.contracts import Denoiser


class Prior(Protocol):
    """A denoiser, and what it was trained on."""

    channels: int
    """1 for real images on [-1, 1], 2 for the parts of complex ones on [-2, 2]."""
    relative_phase: bool
    """Whether its complex images lack their smooth phase. Empty space is then at -1, not 0."""
    noise_range: tuple[float, float]
    peak_quantile: float
    """The quantile of an image's magnitude that lies at the top of that range."""
    temperature: float
    """How far the fast sampler widens it. 0 for an exact prior, which it takes as it is."""

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, channels, H, W)."""

    def digest(self) -> str:
        """Identify the prior, so that no run or calibration goes on with another."""

    def prepared(self, device: torch.device, bfloat16: bool | None, compile: bool) -> Denoiser:
        """Return a denoiser of float32 images on this device. The two options are wishes."""
