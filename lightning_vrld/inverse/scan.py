"""One slice's measurements, whatever file they came from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_vrld.inverse.grids import centre_crop
from lightning_vrld.inverse.holdout import Holdout
from lightning_vrld.inverse.operator import Operator
from lightning_vrld.inverse.problem import Problem
from lightning_vrld.inverse.storage import Storage
from lightning_vrld.sampling.contracts import Denoiser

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
        has_phase: Whether x is complex, and `complex_images` gives it.
        facts: Numbers to report, such as the acceleration reached.
        flags: What is odd about the slice.
        assumed: What was detected or corrected, in words.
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
    has_phase: bool = False
    facts: dict[str, float] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()

    @abstractmethod
    def operator(self, channels: int, device: torch.device, storage: Storage) -> Operator:
        """Return A, for a prior with so many channels."""

    def suited(
        self, denoiser: Denoiser, prior: "Prior", energy: float | None
    ) -> tuple["Scan", Denoiser]:
        """Suit the scan and a denoiser to each other. Blocks may merge, keeping this `energy`."""
        return self, denoiser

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
        return 0.0

    def _magnitude(self, problem: Problem, x: Tensor) -> Tensor:
        return problem.unscaled(x)[:, 0]

    def output(self, x: Tensor) -> Tensor:
        """Turn images (..., H, W) into outputs: cropped, and in the input's units."""
        return centre_crop(x, self.crop or x.shape[-2:]) * self.unit + self.offset
