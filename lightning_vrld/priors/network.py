"""The score network that `fit` trains: a plain U-Net, or one of diffusers in two forms."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_vrld.errors import require, require_positive
from lightning_vrld.priors.equivariant import EquivariantDenoiser
from lightning_vrld.priors.learned import LearnedPrior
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
        form: `edm` is diffusers' U-Net with its input, skip and output scaled by sigma, as in
            Karras et al. 2022. `plain` is scaled alike, but has convolutions alone and is faster.
            `paper` is the paper's network, which takes images as they are and predicts the score.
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
    form: Literal["edm", "plain", "paper"] = "edm"

    def __post_init__(self) -> None:
        option = "model.network."
        require(self.channels in (1, 2), f"{option}channels must be 1 or 2, not {self.channels}.")
        require(
            self.form in (*_FORMS, "plain"),
            f"{option}form must be edm, plain or paper, not {self.form}.",
        )
        require(
            self.form != "plain" or not self.attention_levels,
            f"The plain form has no attention. Leave out {option}attention_levels.",
        )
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
