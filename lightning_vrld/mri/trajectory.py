"""Where k-space was sampled, if not on a grid, and the encoding that follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_vrld.core.angles import Directions
from lightning_vrld.core.operator import Weight, take
from lightning_vrld.mri.encoding import CoilBlocks, fold, repeat
from lightning_vrld.mri.nufft import Nufft, density
from lightning_vrld.sampling.contracts import Subset


@dataclass(frozen=True)
class Trajectory:
    """Positions (points, 2), in cycles over an image of this (H, W)."""

    positions: Tensor
    shape: tuple[int, ...]

    @cached_property
    def nufft(self) -> Nufft:
        """The transform, on the host."""
        return Nufft(self.positions, self.shape)

    @cached_property
    def density(self) -> Tensor:
        """How many samples (points,) share each one's cell of k-space."""
        return density(self.positions, self.shape).clamp(min=1)

    @cached_property
    def radius(self) -> Tensor:
        """Each point's distance (points,) from the centre, in cycles a pixel."""
        return (self.positions / torch.tensor(self.shape)).norm(dim=1)

    @cached_property
    def directions(self) -> Directions:
        """Those in which samples lie, away from the centre."""
        rows, columns = (self.positions / torch.tensor(self.shape)).T
        return Directions.of(rows.atan2(columns)[self.radius >= self.radius.max() / 4])

    def gridded(self, samples: Tensor) -> Tensor:
        """Return the images (..., H, W) of samples (..., points), weighted by their density."""
        return self.nufft.adjoint(samples / self.density)


class NonCartesian(CoilBlocks):
    """Block c is the spectrum of the image times coil map c, along a trajectory.

    Args:
        maps: Complex coil sensitivities (coils, H, W), or two sets of them side by side.
        trajectory: The measured points.
        channels: 1 for real images, 2 for real and imaginary parts.
        device: Where images are. Unset: where the maps are.
        data_weights: A factor (points,) on each sample and its datum. It is below 1 where a sample
            errs by more than the noise, or shares its error with its neighbours.
        independence: The share of the samples that count, once shared errors are allowed for.
    """

    def __init__(
        self,
        maps: Tensor,
        trajectory: Trajectory,
        channels: int = 1,
        device: torch.device | None = None,
        data_weights: Tensor | None = None,
        independence: float = 1.0,
    ) -> None:
        super().__init__(maps, channels, device)
        self.trajectory, self.independence = trajectory, independence
        self.data_weights = (
            torch.ones(len(trajectory.positions)) if data_weights is None else data_weights
        )
        self.data_weights = self.data_weights.to(self.device)
        self._nufft = trajectory.nufft.to(self.device)

    def _parts(self, subset: Subset, chains: int) -> Iterator[Subset]:
        # Gridding reads its weights once for all images, so even a CPU wants many at a time.
        if self.device.type != "cpu":
            return super()._parts(subset, chains)
        size = max(1, 16 // chains)
        return (subset[start : start + size] for start in range(0, len(subset), size))

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        images = fold(x * take(self.maps, part, self.device), self.trajectory.shape)
        return self._nufft.forward(images) * self.data_weights

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        images = repeat(self._nufft.adjoint(residual * self.data_weights), self.shape)
        self._add_conjugate(total, images.conj_physical(), take(self.maps, part, self.device))

    def _weigh(self, residual: Tensor, weight: Weight) -> Tensor:
        return residual * weight

    def _lipschitz_profile(self, batch_size: int) -> Tensor:
        """Samples that crowd together, as at the centre, add up their curvatures."""
        return self.trajectory.density.to(self.device) * self.data_weights.square()
