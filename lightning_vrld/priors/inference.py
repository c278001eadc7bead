"""A trained network, made ready for sampling."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_vrld.hardware import has_fast_bfloat16
from lightning_vrld.priors.network import ScoreNetwork
from lightning_vrld.sampling.contracts import Denoiser


class NetworkDenoiser:
    """A copy of a network on one device, in the precision that is fastest there."""

    def __init__(
        self,
        network: ScoreNetwork,
        device: torch.device,
        bfloat16: bool | None = None,
        compile: bool = False,
    ) -> None:
        reduced = has_fast_bfloat16(device) if bfloat16 is None else bfloat16
        self.spec = network.spec
        self.network = copy.deepcopy(network).to(
            device, torch.bfloat16 if reduced else torch.float32
        )
        if compile:
            self.network.unet.compile(dynamic=False)

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise float32 images (chains, channels, H, W)."""
        # On a CPU, one image at a time stays in the cache, and its rounding is its own.
        batches = x.split(1 if x.device.type == "cpu" else len(x))
        return torch.cat([self.network(batch, sigma) for batch in batches])


@dataclass(frozen=True)
class WithImaginaryPart:
    """A magnitude prior on the real part, and a narrow Gaussian prior on the imaginary part.

    The smoothest phase is in the coil maps, so the imaginary part holds only what that phase
    misses. This comes in patches, at fat and near air, so its spectrum falls with frequency.
    """

    magnitude: Denoiser
    spread: float = 0.1  # 5% of the peak, in a range of 2.
    knee: float = 0.08  # Cycles a pixel.

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, 2, H, W)."""
        shape = x.shape[-2:]
        rows = torch.fft.fftfreq(shape[0], self.knee, device=x.device)
        columns = torch.fft.rfftfreq(shape[1], self.knee, device=x.device)
        power = (1 + rows[:, None] ** 2 + columns**2) ** -1.5
        power *= self.spread**2 / power.mean()
        imaginary = torch.fft.irfft2(torch.fft.rfft2(x[:, 1:]) * power / (power + sigma**2), shape)
        return torch.cat([self.magnitude(x[:, :1], sigma), imaginary], 1)
