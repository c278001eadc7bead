"""Show a denoiser each noise level in another orientation.

A network errs in much the same way at every level, and a chain adds those errors up. Mirrored or
transposed, it errs in another way, so that they partly cancel, with no further call.
"""

from dataclasses import dataclass
from random import Random

from torch import Tensor

from lightning_vrld.sampling.contracts import Denoiser


@dataclass(frozen=True)
class EquivariantDenoiser:
    """A denoiser that takes one of a square's eight orientations at each noise level."""

    denoiser: Denoiser

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise images (chains, channels, H, W)."""
        # The level alone decides, so that twins, ranks and a continued run all agree.
        choice = Random(f"{sigma:.4g}")
        mirrored = [axis for axis in (-2, -1) if choice.random() < 0.5]
        if choice.random() < 0.5:
            return self.denoiser(x.flip(mirrored).mT, sigma).mT.flip(mirrored)
        return self.denoiser(x.flip(mirrored), sigma).flip(mirrored)
