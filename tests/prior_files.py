"""Random weights in the public priors' layouts, from networks that are none of our code."""

import math

import diffusers
import torch
from deepinv.models import ADMUNet
from deepinv.models import diffunet as guided
from torch import nn


def randomised(network, scale=1.0):
    """No layer stays at zero, or a slip in it would not show."""
    for name, weight in network.named_parameters():
        if weight.ndim > 1:
            nn.init.normal_(weight, std=scale * weight[0].numel() ** -0.5)
        elif name.endswith(("weight", "bias")):
            weight.data += 0.1 * torch.randn_like(weight)
    return network.eval().requires_grad_(False)


class PaperNetwork(nn.Module):
    """The paper's U-Net, put together from deepinv's guided-diffusion blocks. It returns F."""

    def __init__(self, widths=(32, 128, 128), blocks=1, attention=(1,), channels=1):
        super().__init__()
        first, stack = widths[0], guided.TimestepEmbedSequential

        def block(ins, outs, **way):
            return guided.ResBlock(ins, 4 * first, 0, outs, use_scale_shift_norm=True, **way)

        def attend(width, on=True):
            return [guided.AttentionBlock(width, num_head_channels=64)] if on else []

        self.auxil_embed = nn.Sequential(
            nn.Linear(2 * first, 4 * first), nn.SiLU(), nn.Linear(4 * first, 4 * first)
        )
        self.fourier_proj = nn.ParameterDict({"W": torch.randn(first)})
        down, skips, up = [stack(nn.Conv2d(channels, first, 3, padding=1))], [first], []
        for level, width in enumerate(widths):
            for _ in range(blocks):
                down.append(stack(block(skips[-1], width), *attend(width, level in attention)))
                skips.append(width)
            if level < len(widths) - 1:
                down.append(stack(block(width, width, down=True)))
                skips.append(width)
        self.input_blocks, last = nn.ModuleList(down), widths[-1]
        self.middle_block = stack(block(last, last), *attend(last), block(last, last))
        for level, width in reversed(list(enumerate(widths))):
            for number in range(blocks + 1):
                layers = [block(last + skips.pop(), width), *attend(width, level in attention)]
                rises, last = level and number == blocks, width
                up.append(stack(*layers, *([block(width, width, up=True)] if rises else [])))
        self.output_blocks = nn.ModuleList(up)
        self.out = nn.Sequential(
            nn.GroupNorm(32, first), nn.SiLU(), nn.Conv2d(first, channels, 3, padding=1)
        )

    def forward(self, x, sigma):
        phases = math.tau * sigma[:, None] * self.fourier_proj["W"]
        level, skips = self.auxil_embed(torch.cat([phases.sin(), phases.cos()], 1)), []
        for block in self.input_blocks:
            skips.append(x := block(x, level))
        x = self.middle_block(x, level)
        for block in self.output_blocks:
            x = block(torch.cat([x, skips.pop()], 1), level)
        return self.out(x)


def write_paper(path="fastmri_brain.pth", scale=1.0, **architecture):
    network = randomised(PaperNetwork(**architecture), scale)
    torch.save(network.state_dict(), path)
    return network


def write_inversebench(path="mri-knee.pt", scale=1.0, channels=2, **changes):
    settings = {"img_resolution": 20, "model_channels": 32, "channel_mult": (1, 1, 2)}
    settings |= {"num_blocks": 1, "attn_resolutions": (16,), "pixel_std": 0.5, "pretrained": None}
    network = ADMUNet(in_channels=channels, out_channels=channels, **settings | changes)
    state = {f"model.{k}": v for k, v in randomised(network, scale).state_dict().items()}
    torch.save({"net": {k: v * 0 for k, v in state.items()}, "ema": state, "scheduler": {}}, path)
    return network


def write_pipeline(folder="pipeline", scheduler=None, scale=1.0, saving=(), **changes):
    settings = {"sample_size": 16, "in_channels": 1, "out_channels": 1, "norm_num_groups": 4}
    settings |= {"block_out_channels": (8, 16), "layers_per_block": 1}
    settings |= {
        "down_block_types": ("DownBlock2D", "AttnDownBlock2D"),
        "up_block_types": ("AttnUpBlock2D", "UpBlock2D"),
    }
    unet = randomised(diffusers.UNet2DModel(**settings | changes), scale)
    pipeline = diffusers.DDPMPipeline(unet, scheduler or diffusers.DDPMScheduler())
    pipeline.save_pretrained(folder, **dict(saving))
    return unet


WRITERS = {"paper": write_paper, "inversebench": write_inversebench, "pipeline": write_pipeline}
