"""One slice's measurements, whatever file they came from."""

from dataclasses import dataclass, field
from functools import lru_cache

import torch
from torch import Tensor

from lightning_vrld.physics.ct import Projector
from lightning_vrld.physics.geometry import Geometry

VERSION = 2
"""Of the sampler and of the estimates that it starts from. Stored runs keep their own."""
MIN_SIDE = 11
"""The smallest image: the width of SSIM's window."""


@dataclass(frozen=True)
class Coils:
    """An MRI scanner's view of the slice.

    Args:
        maps: Coil sensitivities (coils, H, W).
        mask: The measured points (H, W).
        real: Whether the image is known to be real, as it is in a simulation.
        phase: The smooth phase (H, W), of modulus one, that has been folded into the maps.
        floor: The level that noise gives empty space in a root sum of squares of the coils.
    """

    maps: Tensor
    mask: Tensor
    real: bool = True
    phase: Tensor | None = None
    floor: float = 0.0


@dataclass(frozen=True)
class Rays:
    """A CT scanner's view of the slice.

    Args:
        geometry: Where the rays run.
        gains: The factors (views, detectors) that have made the data's noise white.
    """

    geometry: Geometry
    gains: Tensor | None = None

    def projector(self, device: torch.device) -> Projector:
        """Return the projector. Slices with one geometry and no gains share its matrices."""
        if self.gains is None:
            return _shared_projector(self.geometry, device)
        return Projector(self.geometry, self.gains, device)


@lru_cache(maxsize=1)
def _shared_projector(geometry: Geometry, device: torch.device) -> Projector:
    return Projector(geometry, device=device)


@dataclass(frozen=True)
class Scan:
    """The slice record: y = A x + noise, where the image is `crop(x) * unit + offset`.

    Args:
        system: A.
        y: The data (blocks, points).
        noise_std: The noise level of each real component of y.
        guess: The zero-filled or FBP estimate (H, W) of x.
        seed: Stands for this slice in every random stream.
        unit: The input's units in one unit of x.
        offset: The value of empty space, in the input's units.
        crop: The (H, W) of the output, cut from the middle.
        target: The true image (H, W), as an output, where it is known.
        facts: Numbers to report, such as the acceleration reached.
        flags: What is odd about the slice.
        assumed: What was detected or corrected, in words.
    """

    system: Coils | Rays
    y: Tensor
    noise_std: float
    guess: Tensor
    seed: int
    unit: float = 1.0
    offset: float = 0.0
    crop: tuple[int, ...] | None = None
    target: Tensor | None = None
    facts: dict[str, float] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()

    def output(self, x: Tensor) -> Tensor:
        """Turn images (..., H, W) into outputs: cropped, and in the input's units."""
        return centre_crop(x, self.crop or x.shape[-2:]) * self.unit + self.offset


def centre_crop(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut (..., H, W) from the middle, starting at (N - n) // 2 as fastMRI does."""
    top, left = ((side - size) // 2 for side, size in zip(x.shape[-2:], shape, strict=True))
    return x[..., top : top + shape[0], left : left + shape[1]]
