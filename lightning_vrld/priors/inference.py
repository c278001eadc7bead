"""A trained network, made ready for sampling."""

import copy

import torch
from torch import Tensor

from lightning_vrld.hardware import has_fast_bfloat16
from lightning_vrld.priors.network import ScoreNetwork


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
