"""Let a magnitude prior serve complex images, and a complex prior real ones.

The smoothest phase is in the coil maps, so the imaginary part holds only what that phase misses.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from lightning_vrld.sampling.contracts import Denoiser

KNEE = 0.08
"""The frequency, in cycles a pixel, past which the imaginary part's spectrum falls."""
BANDS = 5


@dataclass(frozen=True)
class WithImaginaryPart:
    """A magnitude prior on the real part, and on the imaginary part one that adapts to the place.

    That part is small in most of a scan, but large at fat and near air. A prior that forbids this
    moves it into ghosts elsewhere. So each octave is Wiener-filtered by its own variance nearby.
    """

    magnitude: Denoiser

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, 2, H, W)."""
        return torch.cat([self.magnitude(x[:, :1], sigma), self._imaginary(x[:, 1:], sigma)], 1)

    def _imaginary(self, x: Tensor, sigma: float) -> Tensor:
        shape, squared = x.shape[-2:], _squared_frequencies(x)
        octaves = torch.arange(BANDS, device=x.device).view(-1, 1, 1)
        below = _blur(squared, 0.7 * 2 ** octaves[:-1])
        # The bands' shares (bands, H, W // 2 + 1) of each frequency sum to one.
        shares = -below.diff(dim=0, prepend=torch.ones_like(below[:1]), append=0 * below[:1])
        filters = shares.clamp(min=0).sqrt()
        bands = irfft2(rfft2(x) * filters, shape)
        nearby = irfft2(rfft2(bands.square()) * _blur(squared, 1.5 * 2 ** (octaves / 2)), shape)
        noise = sigma**2 * shares.mean((1, 2), keepdim=True)
        least = (_spectrum(squared, 0.05) * shares).mean((1, 2), keepdim=True)
        # Twice the noise, or a chance peak of it would pass for signal and then keep itself up.
        signal = torch.maximum(nearby - 2 * noise, least)
        kept = rfft2(bands * signal / (signal + noise)) * filters
        denoised: Tensor = irfft2(kept.sum(1, keepdim=True), shape)
        return denoised


@dataclass(frozen=True)
class RealPart:
    """A prior with relative phase, on images known to be real, as some in its training were."""

    denoiser: Denoiser

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, 1, H, W)."""
        return self.denoiser(torch.cat([x, torch.zeros_like(x)], 1), sigma)[:, :1]


def _squared_frequencies(x: Tensor) -> Tensor:
    """Return the squared frequency (H, W // 2 + 1) at each point of `rfft2(x)`."""
    rows = torch.fft.fftfreq(x.shape[-2], device=x.device)
    squared: Tensor = rows[:, None] ** 2 + torch.fft.rfftfreq(x.shape[-1], device=x.device) ** 2
    return squared


def _blur(squared: Tensor, widths: Tensor) -> Tensor:
    """Return the responses of Gaussian blurs with these widths (n, 1, 1), in pixels."""
    return torch.exp(-2 * math.pi**2 * widths**2 * squared)


def _spectrum(squared: Tensor, spread: float) -> Tensor:
    """Return the power at each frequency of a patchy image with this standard deviation."""
    power = (1 + squared / KNEE**2) ** -1.5
    return power * (spread**2 / power.mean())
