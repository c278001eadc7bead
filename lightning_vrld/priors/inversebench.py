"""InverseBench's MRI priors (Zheng et al. 2025): EDM denoisers, in deepinv's `ADMUNet`."""

import re
from pathlib import Path

from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.priors.learned import LearnedPrior
from lightning_vrld.priors.states import State, fill, find_state, require_scans

NARROW = 128
"""Below this width, the authors' code and deepinv's group their channels in different ways."""


class InverseBench(LearnedPrior):
    """A prior of complex images, whose 99% quantile of magnitude is 1."""

    channels, span, peak_quantile, noise_range = 2, (0.0, 1.0), 0.99, (0.002, 80.0)

    def __init__(self, state: State) -> None:
        from deepinv.models import ADMUNet  # Seconds to import.

        super().__init__()
        # Blocks are named by the side of their images, as in `enc.160x160_block0.conv1.bias`.
        blocks = [m for key in state if (m := re.match(r"enc\.(\d+)x\d+_block(\d+)\.(\w+)", key))]
        sides = sorted({int(block[1]) for block in blocks}, reverse=True)
        embedded, width = state["map_layer0.weight"].shape
        self.side, self.multiple = sides[0], 2 ** (len(sides) - 1)
        self.assumed = (
            ("the prior was taken to have 32 groups of channels",) if width < NARROW else ()
        )
        self.unet = ADMUNet(
            img_resolution=self.side,
            in_channels=2,
            out_channels=2,
            model_channels=width,
            channel_mult=[len(state[f"enc.{s}x{s}_block0.conv1.bias"]) // width for s in sides],
            channel_mult_emb=embedded // width,
            num_blocks=len({block[2] for block in blocks}),
            attn_resolutions=[int(block[1]) for block in blocks if block[3] == "qkv"],
            dropout=0,
            pretrained=None,
            pixel_std=0.5,
        )

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self._padded(lambda padded: self.unet(padded, sigma), x)


def load_inversebench(path: Path) -> InverseBench | None:
    """Load a checkpoint's averaged weights, or those that were taken out of a pickle."""
    if not (state := find_state(path, "map_layer0.weight")):
        return None
    first = next(v for key, v in state.items() if re.fullmatch(r"enc\.\d+x\d+_conv\.weight", key))
    require_scans(path, first.shape[1], "map_label.weight" in state)
    require(
        first.shape[1] == 2,
        f"{path} is a one-channel EDM network, and does not say how its images were scaled. Of "
        "InverseBench's priors, give a two-channel one for MRI: mri-brain.pt or mri-knee.pt.",
    )
    prior = InverseBench(state)
    state.pop("map_augment.weight", None)  # It only tells training of the augmentation.
    fill(prior.unet, state, path, "InverseBench's MRI priors")
    return prior
