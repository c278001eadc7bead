"""The score network: a diffusers U-Net, scaled by sigma as in Karras et al. 2022."""

import copy
import hashlib
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_vrld.errors import require, require_positive
from lightning_vrld.hardware import has_fast_bfloat16
from lightning_vrld.priors.turning import Turning
from lightning_vrld.sampling.contracts import Denoiser

SIGMA_DATA = 0.5
"""The typical spread of an image on [-1, 1]."""


@dataclass(frozen=True)
class NetworkSpec:
    """All that is needed to rebuild a prior. It is stored beside the weights.

    Args:
        channels: 1 for real images, 2 for the real and imaginary parts of complex ones.
        widths: Feature channels at each level of the U-Net.
        layers_per_level: Residual blocks at each level.
        attention_levels: The levels, counted from 0, that use self-attention.
        patch_size: Side of the pixel squares folded into channels at the input.
        groups: GroupNorm groups. Must divide every width.
        sigma_min: The smallest noise level trained on.
        sigma_max: The largest noise level trained on.
        peak_quantile: The quantile of an image's magnitude that is scaled to 1.
        temperature: How far the fast sampler widens this prior. It plays no part in training.
        relative_phase: Learn complex images without their smooth phase, which `predict` then
            leaves to the coil maps. That is much less to learn.
        any_orientation: Let samplers mirror and transpose the image from level to level, so that
            the network's errors partly cancel. It needs `data.augment`.
    """

    channels: int = 1
    widths: list[int] = field(default_factory=lambda: [32, 32, 64])
    layers_per_level: int = 1
    attention_levels: list[int] = field(default_factory=list)
    patch_size: int = 2
    groups: int = 8
    sigma_min: float = 0.005
    sigma_max: float = 348.0
    peak_quantile: float = 0.995
    temperature: float = 1.0
    relative_phase: bool = False
    any_orientation: bool = False

    def __post_init__(self) -> None:
        option = "model.network."
        require(self.channels in (1, 2), f"{option}channels must be 1 or 2, not {self.channels}.")
        require_positive(
            option,
            layers_per_level=self.layers_per_level,
            patch_size=self.patch_size,
            groups=self.groups,
            sigma_min=self.sigma_min,
            temperature=self.temperature,
        )
        require(
            self.widths and all(width > 0 and width % self.groups == 0 for width in self.widths),
            f"{option}widths must be multiples of groups ({self.groups}), not {self.widths}.",
        )
        require(
            set(self.attention_levels) <= set(range(len(self.widths))),
            f"{option}attention_levels must lie between 0 and {len(self.widths) - 1}.",
        )
        require(self.sigma_min < self.sigma_max, f"{option}sigma_max must be above sigma_min.")
        require(0 < self.peak_quantile <= 1, f"{option}peak_quantile must lie in (0, 1].")
        require(
            self.channels == 2 or not self.relative_phase,
            f"{option}relative_phase is for complex images. Set {option}channels to 2.",
        )


class ScoreNetwork(nn.Module):
    """A `Prior` in deepinv's convention. Its score is `(network(x, sigma) - x) / sigma**2`."""

    def __init__(self, spec: NetworkSpec) -> None:
        from diffusers import UNet2DModel  # Seconds to import, so only when a network is built.

        super().__init__()
        self.spec = spec
        self.channels, self.noise_range = spec.channels, (spec.sigma_min, spec.sigma_max)
        self.peak_quantile, self.temperature = spec.peak_quantile, spec.temperature
        self.relative_phase = spec.relative_phase
        kinds = ["Attn" * (level in spec.attention_levels) for level in range(len(spec.widths))]
        features = spec.channels * spec.patch_size**2
        self.unet: Any = UNet2DModel(
            in_channels=features,
            out_channels=features,
            block_out_channels=tuple(spec.widths),
            layers_per_block=spec.layers_per_level,
            down_block_types=tuple(f"{kind}DownBlock2D" for kind in kinds),
            up_block_types=tuple(f"{kind}UpBlock2D" for kind in reversed(kinds)),
            add_attention=bool(spec.attention_levels),
            attention_head_dim=min(64, *spec.widths),
            norm_num_groups=spec.groups,
        )
        # Untrained, the network is then the exact denoiser of a white Gaussian.
        for parameter in self.get_submodule("unet.conv_out").parameters():
            nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Estimate clean images (batch, channels, H, W), of any size, at one sigma or one each."""
        # Always a tensor: the U-Net would cast a Python float to an integer.
        if not isinstance(sigma, Tensor):
            sigma = x.new_full((1,), sigma)
        sigma = sigma.to(x).reshape(-1, 1, 1, 1).expand(len(x), 1, 1, 1)
        spread = (sigma.square() + SIGMA_DATA**2).sqrt()
        residual = self._unet(x / spread, 4 * sigma.log().flatten())
        return x * (SIGMA_DATA / spread).square() + residual * (sigma * SIGMA_DATA / spread)

    def digest(self) -> str:
        """Sum up the weights as exported, whichever file they came from."""
        summed = hashlib.sha256()
        for weight in self.state_dict().values():
            summed.update(weight.half().cpu().contiguous().numpy().tobytes())
        return summed.hexdigest()[:16]

    def prepared(
        self, device: torch.device, bfloat16: bool | None = None, compile: bool = False
    ) -> Denoiser:
        """Copy the network to a device, by default in the precision that is fastest there."""
        reduced = has_fast_bfloat16(device) if bfloat16 is None else bfloat16
        network = copy.deepcopy(self).to(device, torch.bfloat16 if reduced else torch.float32)
        if compile:
            network.unet.compile(dynamic=False)
        denoiser: Denoiser = network._in_turn if device.type == "cpu" else network
        return Turning(denoiser) if self.spec.any_orientation else denoiser

    def _in_turn(self, x: Tensor, sigma: float) -> Tensor:
        # On a CPU, one image at a time stays in the cache, and its rounding is its own.
        return torch.cat([self(image, sigma) for image in x.split(1)])

    def _unet(self, x: Tensor, level: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        multiple = self.spec.patch_size * 2 ** (len(self.spec.widths) - 1)
        padding = (0, -width % multiple, 0, -height % multiple)
        if any(padding):
            # Reflection keeps the noise white, but needs an image larger than its margin.
            x = F.pad(x, padding, "reflect" if min(height, width) >= multiple else "replicate")
        patches = F.pixel_unshuffle(x, self.spec.patch_size)
        patches = patches.to(self.unet.conv_in.weight.dtype, memory_format=torch.channels_last)
        output = self.unet(patches, level).sample.to(x.dtype)
        return F.pixel_shuffle(output, self.spec.patch_size)[..., :height, :width]
