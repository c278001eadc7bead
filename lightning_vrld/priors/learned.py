"""What the priors that are networks share: any size of image, any device, and a digest."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_vrld.sampling.contracts import Denoiser

USUAL_ZOOM = 1.3
"""Images that differ more than this in size from a prior's own get a remark."""


class LearnedPrior(nn.Module, ABC):
    """A `Prior` in deepinv's convention. Its score is `(prior(x, sigma) - x) / sigma**2`."""

    unet: Any
    channels: int
    span: tuple[float, float]
    peak_quantile: float
    noise_range: tuple[float, float]
    multiple: int
    """The U-Net takes sides that are multiples of this. Other images are padded."""
    side: int | None = None
    """That of the whole images that it was trained on, if it has seen only one size."""
    assumed: tuple[str, ...] = ()
    """What its file does not say."""
    relative_phase = False
    temperature = 1.0
    _autocast = False

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Estimate clean images (batch, channels, H, W), of any size, at one sigma or one each."""
        # Always a tensor: a U-Net of diffusers would cast a Python float to an integer.
        if not isinstance(sigma, Tensor):
            sigma = x.new_full((1,), sigma)
        sigma = sigma.to(x).reshape(-1, 1, 1, 1).expand(len(x), 1, 1, 1)
        if not self._autocast:
            return self._denoise(x, sigma)
        with torch.autocast(x.device.type, torch.bfloat16):
            return self._denoise(x, sigma)

    @abstractmethod
    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise at levels (batch, 1, 1, 1)."""

    def _padded(self, network: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Run a network on images of any size."""
        height, width = x.shape[-2:]
        padding = (0, -width % self.multiple, 0, -height % self.multiple)
        if any(padding):
            # Reflection keeps the noise white, but needs an image larger than its margin.
            x = F.pad(x, padding, "reflect" if min(height, width) >= self.multiple else "replicate")
        return network(x).to(x.dtype)[..., :height, :width]

    def remarks(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Add to what was assumed of the file, if the anatomy will look larger or smaller."""
        if not self.side or 1 / USUAL_ZOOM <= max(shape) / self.side <= USUAL_ZOOM:
            return self.assumed
        sizes = f"{self.side} pixels a side, and this one is {shape[0]}x{shape[1]}"
        return (*self.assumed, f"the prior was trained on images of {sizes}")

    def digest(self) -> str:
        """Sum up the weights as exported, whichever file they came from."""
        summed = hashlib.sha256(self._meaning().encode())
        for weight in self.state_dict().values():
            summed.update(weight.half().cpu().contiguous().numpy().tobytes())
        return summed.hexdigest()[:16]

    def _meaning(self) -> str:
        """Name whatever could make the same weights another denoiser."""
        return ""

    def prepared(
        self, device: torch.device, bfloat16: bool | None = None, compile: bool = False
    ) -> Denoiser:
        """Copy the network to a device."""
        network = copy.deepcopy(self)._placed(device, bfloat16)
        if compile:
            network.unet.compile(dynamic=False)
        return network._in_turn if device.type == "cpu" else network

    def _placed(self, device: torch.device, bfloat16: bool | None) -> Self:
        """Round only if asked, and never the weights: embeddings of sigma need all their digits."""
        self._autocast = bool(bfloat16)
        return self.to(device, torch.float32)

    def _in_turn(self, x: Tensor, sigma: float) -> Tensor:
        # On a CPU, one image at a time stays in the cache, and its rounding is its own.
        return torch.cat([self(image, sigma) for image in x.split(1)])


@dataclass(frozen=True)
class EquivariantDenoiser:
    """A denoiser that takes one of a square's eight orientations at each noise level.

    A network errs in much the same way at every level, and a chain adds those errors up. Mirrored
    or transposed, it errs in another way, so that they partly cancel, with no further call.
    """

    denoiser: Denoiser

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, channels, H, W)."""
        # The level alone decides, so that twins, ranks and a continued run all agree.
        choice = Random(f"{sigma:.4g}")
        mirrored = [axis for axis in (-2, -1) if choice.random() < 0.5]
        if choice.random() < 0.5:
            return self.denoiser(x.flip(mirrored).mT, sigma).mT.flip(mirrored)
        return self.denoiser(x.flip(mirrored), sigma).flip(mirrored)
