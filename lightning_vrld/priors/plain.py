"""A U-Net of convolutions alone, which does the most for its time.

It has no normalisation and no attention, so each output depends on its neighbourhood only, and not
on the size of the image or the air around the body.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

WAVES = 8
"""The cosines of log sigma that the network is told."""
EMBEDDING = 64


class Block(nn.Module):
    """Two convolutions beside a skip. The noise level scales and shifts what lies between them."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        nn.init.zeros_(self.second.weight)  # With no normalisation, depth must start as a skip.

    def forward(self, x: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
        """Refine features (batch, width, H, W), given two vectors (batch, width, 1, 1)."""
        hidden = F.silu(torch.addcmul(shift, self.first(x), gain), inplace=True)
        refined: Tensor = self.second(hidden).add_(x)
        return refined


class PlainUNet(nn.Module):
    """Maps (batch, inputs, H, W) to (batch, outputs, H, W). Each level halves the resolution."""

    def __init__(self, inputs: int, outputs: int, widths: Sequence[int], layers: int) -> None:
        super().__init__()
        self.layers = layers
        self.conv_in = nn.Conv2d(inputs, widths[0], 3, padding=1)
        self.conv_out = nn.Conv2d(widths[0], outputs, 3, padding=1)
        steps = list(pairwise(widths))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2, bias=False) for a, b in steps)
        self.widths = [width for width in (*widths, *reversed(widths)) for _ in range(layers)]
        self.blocks = nn.ModuleList(map(Block, self.widths))
        last = nn.Linear(EMBEDDING, 2 * sum(self.widths))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.modulation = nn.Sequential(nn.Linear(WAVES, EMBEDDING), nn.SiLU(), last)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        """Run at levels (batch,), which are 4 log sigma."""
        # The slowest wave takes half a turn over sigma from 1e-3 to 1e3.
        turns = torch.arange(1, WAVES + 1, device=x.device) * (torch.pi / 56)
        waves = torch.cos((level[:, None] + 28) * turns).to(x.dtype)
        gains, shifts = self.modulation(waves)[..., None, None].chunk(2, 1)
        settings = (gains + 1).split(self.widths, 1), shifts.split(self.widths, 1)
        blocks = zip(self.blocks, *settings, strict=True)

        def refined(x: Tensor) -> Tensor:
            for _ in range(self.layers):
                block, gain, shift = next(blocks)
                x = block(x, gain, shift)
            return x

        skips = [refined(self.conv_in(x))]
        for down in self.down:
            skips.append(refined(down(skips[-1])))
        x = refined(skips.pop())
        for up in reversed(self.up):
            x = refined(up(x).add_(skips.pop()))
        output: Tensor = self.conv_out(x)
        return output
