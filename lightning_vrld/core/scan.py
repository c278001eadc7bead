"""One slice's measurements, whatever file they came from."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_vrld.core.fits import Fit
from lightning_vrld.core.grids import centre_crop
from lightning_vrld.core.operator import Operator, Storage
from lightning_vrld.core.problem import Holdout, Problem
from lightning_vrld.sampling.contracts import Denoiser, Parameters
from lightning_vrld.system.seeding import derive_seed

if TYPE_CHECKING:
    from lightning_vrld.priors.protocol import Prior

MIN_SIDE = 11
"""The smallest image: the width of SSIM's window."""


@dataclass(frozen=True, kw_only=True)
class Scan(ABC):
    """The slice record: y = A x + noise, where the image is `crop(x) * unit + offset`.

    Each modality's subclass adds what makes A.

    Args:
        y: The data (blocks, points).
        noise_std: The noise level of each real component of y.
        refit_noise: Whether that level is an estimate, which the sampler should refit.
        guess: The zero-filled or FBP estimate (H, W) of x.
        start: A better estimate (H, W) for methods to start from. Unset: the guess.
        scale_by: Images whose peak is scaled to the prior's. Unset: the start.
        seed: Stands for this slice in every random stream.
        unit: The input's units in one unit of x.
        offset: The value of empty space, in the input's units.
        crop: The (H, W) of the output, cut from the middle.
        target: The true image (H, W), as an output, where it is known.
        support: Where (H, W) x can be other than empty. Unset: everywhere.
        bias: How far (H, W) what the model lacks may have shifted each pixel of x. All chains share
            that error, so they do not show it.
        has_phase: Whether x is complex, and `complex_images` gives it.
        facts: Numbers to report, such as the acceleration reached.
        flags: What is odd about the slice.
        assumed: What was detected or corrected, in words.
        fits: What was fitted of the scanner before sampling.
    """

    y: Tensor
    noise_std: float
    guess: Tensor
    seed: int
    start: Tensor | None = None
    scale_by: Tensor | None = None
    refit_noise: bool = False
    unit: float = 1.0
    offset: float = 0.0
    crop: tuple[int, ...] | None = None
    target: Tensor | None = None
    support: Tensor | None = None
    bias: Tensor | None = None
    has_phase: bool = False
    facts: dict[str, float] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    fits: tuple[Fit, ...] = ()

    @abstractmethod
    def operator(self, channels: int, device: torch.device, storage: Storage) -> Operator:
        """Return A, for a prior with so many channels."""

    def refitting(self, operator: Operator, gain: float, origin: Tensor) -> Operator:
        """Let A go on fitting the scanner while chains run, on `gain * image + origin`."""
        return operator

    def refitted(self, parameters: Parameters) -> tuple[Fit, ...]:
        """Return the fits that the mean of that operator's parameters over the chains replaces."""
        return ()

    def suited(
        self, denoiser: Denoiser, prior: "Prior", energy: float | None
    ) -> tuple["Scan", Denoiser]:
        """Suit the scan and a denoiser to each other. Blocks may merge, keeping this `energy`."""
        return self, denoiser

    @property
    def said(self) -> str:
        """All that was assumed and fitted, in words."""
        return "; ".join([*self.assumed, *(fit.words for fit in self.fits)])

    @property
    def is_incomplete(self) -> bool:
        """Whether the data leave whole directions or regions open, and not just fine detail."""
        return "missing_wedge" in self.flags or "truncated" in self.flags

    def holdout(self, problem: Problem) -> Holdout | None:
        """Choose some of its problem's data to leave out, if any can be spared."""
        return None

    def images(self, problem: Problem, x: Tensor) -> Tensor:
        """Turn a problem's positions (chains, channels, H, W) into outputs (chains, H, W)."""
        return self.output(self._magnitude(problem, x))

    def complex_images(self, problem: Problem, x: Tensor) -> Tensor:
        """Turn positions into complex images (chains, H, W), cropped as the outputs are."""
        return self.images(problem, x) + 0j

    def residuals(self, problem: Problem, x: Tensor) -> Tensor:
        """Return each chain's data residual (chains,) over the noise level: ideally near 1."""
        misfit = problem.likelihood.operator.misfit(x, problem.likelihood.y)
        return misfit.sqrt() / (problem.gain * self.noise_std)

    def output_noise(self, residual: float) -> float | Tensor:
        """Return the error, in the input's units, that adds to the one which the chains show."""
        if self.bias is None:
            return 0.0
        return centre_crop(self.bias, self.crop or self.bias.shape) * self.unit

    def _magnitude(self, problem: Problem, x: Tensor) -> Tensor:
        return problem.unscaled(x)[:, 0]

    def output(self, x: Tensor) -> Tensor:
        """Turn images (..., H, W) into outputs: cropped, and in the input's units."""
        return centre_crop(x, self.crop or x.shape[-2:]) * self.unit + self.offset


def checksum(*arrays: NDArray[Any] | Tensor | None) -> int:
    """Sum up arrays' contents, to notice when an input has changed."""
    total = 0
    for array in arrays:
        if array is not None:
            total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total)
    return total


def slice_seed(seed: int, values: Tensor) -> int:
    """Derive a slice's seed from the run's and from the slice's content.

    So each slice has its own noise, yet its result does not depend on its file's name, format or
    scale, on the other slices, or on the rank that takes it. The order of a few interleaved sums
    varies freely between slices, but survives scaling and rounding.
    """
    magnitudes = values.abs().flatten()
    sums = torch.stack([magnitudes[first::13].double().sum() for first in range(13)])
    return derive_seed(seed, *sums.argsort(stable=True).tolist())


def is_white(image: Tensor) -> bool:
    """Say whether neighbouring pixels are all but unrelated, as in no picture of anatomy.

    A few hot pixels can hold most of the variance, so it must be so with the extremes clipped too.
    """
    low, high = np.quantile(image.numpy(), (0.02, 0.98))
    return _unrelated(image) and _unrelated(image.clamp(float(low), float(high)))


def _unrelated(image: Tensor) -> bool:
    centred = image - image.mean()
    return bool((centred[1:] * centred[:-1]).mean() < 0.3 * centred.square().mean())
