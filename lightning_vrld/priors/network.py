"""The score network that `fit` trains: a plain U-Net, or one of diffusers in two forms."""

from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_vrld.config import NetworkSpec
from lightning_vrld.priors.learned import EquivariantDenoiser, LearnedPrior
from lightning_vrld.priors.plain import PlainUNet
from lightning_vrld.priors.protocol import sampled_span
from lightning_vrld.sampling.contracts import Denoiser
from lightning_vrld.system.hardware import has_fast_bfloat16

SIGMA_DATA = 0.5
"""The typical spread of an image on [-1, 1]."""
SIGMA_DETAIL = 0.05
"""That of its finest detail."""
HEAD = 64
"""The most channels of an attention head."""

_FORMS: dict[str, dict[str, str]] = {
    "edm": {},
    "paper": {
        "time_embedding_type": "fourier",
        "resnet_time_scale_shift": "scale_shift",
        "downsample_type": "resnet",
        "upsample_type": "resnet",
    },
}


class ScoreNetwork(LearnedPrior):
    """The prior that a `NetworkSpec` describes."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec = spec
        self.channels, self.noise_range = spec.channels, (spec.sigma_min, spec.sigma_max)
        self.peak_quantile, self.temperature = spec.peak_quantile, spec.temperature
        self.relative_phase = spec.relative_phase
        self.span = sampled_span(self)
        self.multiple = spec.patch_size * 2 ** (len(spec.widths) - 1)
        self.unet = _build_unet(spec)
        # Untrained, a form that is scaled by sigma is then the exact denoiser of a white Gaussian.
        for parameter in self.unet.conv_out.parameters():
            nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)

    def prepared(
        self, device: torch.device, bfloat16: bool | None = None, compile: bool = False
    ) -> Denoiser:
        """Copy the network to a device, by default in the precision that is fastest there."""
        denoiser = super().prepared(device, bfloat16, compile)
        return EquivariantDenoiser(denoiser) if self.spec.any_orientation else denoiser

    def _placed(self, device: torch.device, bfloat16: bool | None) -> Self:
        if self.spec.form == "paper":
            return super()._placed(device, bfloat16)
        reduced = has_fast_bfloat16(device) if bfloat16 is None else bfloat16
        return self.to(device, torch.bfloat16 if reduced else torch.float32)

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        if self.spec.form == "paper":
            return x + sigma.square() * self._unet(x, sigma.flatten())
        spread = (sigma.square() + SIGMA_DATA**2).sqrt()
        inputs = x / spread
        if self.spec.form == "plain":
            # In bfloat16, faint noise on a bright image would be rounded away.
            detail = x - F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
            detail = detail / (sigma.square() + SIGMA_DETAIL**2).sqrt()
            inputs = torch.stack([inputs, detail], 2).flatten(1, 2)
        residual = self._unet(inputs, 4 * sigma.log().flatten())
        return x * (SIGMA_DATA / spread).square() + residual * (sigma * SIGMA_DATA / spread)

    def _unet(self, x: Tensor, level: Tensor) -> Tensor:
        def in_patches(x: Tensor) -> Tensor:
            patches = F.pixel_unshuffle(x, self.spec.patch_size)
            patches = patches.to(self.unet.conv_in.weight.dtype, memory_format=torch.channels_last)
            output = self.unet(patches, level)
            output = output if self.spec.form == "plain" else output.sample
            return F.pixel_shuffle(output.to(x.dtype), self.spec.patch_size)

        return self._padded(in_patches, x)


def _build_unet(spec: NetworkSpec) -> Any:
    features = spec.channels * spec.patch_size**2
    if spec.form == "plain":
        return PlainUNet(2 * features, features, spec.widths, spec.layers_per_level)

    from diffusers import UNet2DModel  # Seconds to import, so only when a network is built.

    is_paper = spec.form == "paper"
    # These are the blocks of diffusers that can go up and down by a residual block.
    down, up = ("ResnetDownsample", "ResnetUpsample") if is_paper else ("Down", "Up")
    attends = [level in spec.attention_levels for level in range(len(spec.widths))]
    unet: Any = UNet2DModel(
        in_channels=features,
        out_channels=features,
        block_out_channels=tuple(spec.widths),
        layers_per_block=spec.layers_per_level,
        down_block_types=tuple(f"{'AttnDown' if on else down}Block2D" for on in attends),
        up_block_types=tuple(f"{'AttnUp' if on else up}Block2D" for on in reversed(attends)),
        add_attention=is_paper or any(attends),
        attention_head_dim=_head(spec),
        norm_num_groups=spec.groups,
        attn_norm_num_groups=spec.groups,
        **_FORMS[spec.form],
    )
    if is_paper:  # Its Fourier features are of sigma itself, and of unit scale.
        unet.time_proj.log = False
        nn.init.normal_(unet.time_proj.weight)
    return unet


def _head(spec: NetworkSpec) -> int:
    """Return the channels of an attention head."""
    attending = [spec.widths[level] for level in (*spec.attention_levels, -1)]
    return min(HEAD, *(attending if spec.form == "paper" else spec.widths))
