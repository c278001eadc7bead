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

    The smooth phase is in the coil maps, so the imaginary part holds only what that phase misses.
    """

    magnitude: Denoiser
    spread: float = 0.06  # 3% of the peak, in a range of 2.

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, 2, H, W)."""
        shrink = self.spread**2 / (self.spread**2 + sigma**2)
        return torch.cat([self.magnitude(x[:, :1], sigma), shrink * x[:, 1:]], 1)
