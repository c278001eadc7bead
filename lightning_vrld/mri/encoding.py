"""SENSE encoding, in blocks of coils.

Under soft-SENSE, an object that is wider than the field of view is two images, each with its set
of coil maps, and the scanner sees their sum. Side by side they are one image of twice the size,
which any prior and any method can take as it is.
"""

import math

import torch
from torch import Tensor

from lightning_vrld.core import Operator
from lightning_vrld.core.grids import to_images
from lightning_vrld.core.operator import Weight, take
from lightning_vrld.core.solvers import conjugate_gradient
from lightning_vrld.sampling.contracts import Subset


def fold(images: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Add up the parts of this (H, W) that images (..., H or 2 H, W or 2 W) consist of."""
    for axis in (-2, -1):
        if images.shape[axis] != shape[axis]:
            images = torch.add(*images.chunk(2, axis))
    return images


def repeat(images: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Take the adjoint of `fold`, to this unfolded shape."""
    for axis in (-2, -1):
        if images.shape[axis] != shape[axis]:
            images = torch.cat([images, images], axis)
    return images


def side_by_side(maps: Tensor, phase: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Join the sets of maps (sets, coils, H, W) and of phases (sets, H, W), where the object does.

    With two sets, also return how far each pixel of the joined image is seen by the coils.
    """
    if len(maps) == 1:
        return maps[0], phase[0], None
    eigenvalue_weight = torch.linalg.vector_norm(maps, dim=1)
    axis = (
        -2 if eigenvalue_weight[1, [0, -1]].mean() > eigenvalue_weight[1, :, [0, -1]].mean() else -1
    )
    return (
        torch.cat([*maps], axis),
        torch.cat([*phase], axis),
        torch.cat([*eigenvalue_weight], axis),
    )


class CoilBlocks(Operator):
    """What holds wherever k-space is sampled. Adjoints are summed as their conjugates."""

    usual_subsets = 2

    def __init__(self, maps: Tensor, channels: int, device: torch.device | None) -> None:
        super().__init__((channels, *maps.shape[1:]), len(maps), device or maps.device)
        self.maps = maps

    def batch_size(self) -> int:
        """Coils differ so much that a subset must take short steps, which pays only with many."""
        return min(self.blocks, 16)

    def _enter(self, x: Tensor) -> Tensor:
        return torch.complex(x[:, :1], x[:, 1:] if self.shape[0] == 2 else torch.zeros_like(x))

    def _leave(self, x: Tensor) -> Tensor:
        return torch.cat([x.real, -x.imag], 1) if self.shape[0] == 2 else x.real.contiguous()

    def _add_conjugate(self, total: Tensor, images: Tensor, maps: Tensor) -> None:
        """Combine the conjugates of coil images (chains, coils, H, W) into the total."""
        if self.device.type == "cpu":  # Fewest passes over memory. A GPU wants fewest launches.
            for image, sensitivity in zip(images.split(1, 1), maps, strict=True):
                total.addcmul_(image, sensitivity)
        else:
            total += images.mul_(maps).sum(1, keepdim=True)


class MultiCoil(CoilBlocks):
    """Block c is the measured points of the orthonormal FFT of the image times coil map c.

    Centring shifts change only the phase of each point, so they are applied once to the data, in
    `gather`, and never to an image.

    Args:
        maps: Complex coil sensitivities (coils, H, W). They may stay on the host. Twice the
            mask's height or width, they and the image hold two sets, as in `soft_sense`.
        mask: The measured points (H, W) of centred k-space.
        channels: 1 for real images, 2 for real and imaginary parts.
        device: Where images are. Unset: where the maps are.
    """

    def __init__(
        self, maps: Tensor, mask: Tensor, channels: int = 1, device: torch.device | None = None
    ) -> None:
        super().__init__(maps, channels, device)
        self.mask = mask
        self.points = torch.fft.ifftshift(mask).flatten().nonzero()[:, 0].to(self.device)
        # Scaling the few measured points is cheaper than having the FFT scale them all.
        self._scale = 1 / math.sqrt(mask.numel())
        self._blank = torch.empty(0)

    def gather(self, kspace: Tensor) -> Tensor:
        """Turn centred k-space (coils, H, W) into this operator's data (coils, points)."""
        points = self.points.to(kspace.device)
        rows = [torch.fft.fft2(to_images(coil), norm="ortho").flatten()[points] for coil in kspace]
        return torch.stack(rows)

    def nominal_norm(self) -> float:
        """Return 1: the norm of a full scan, with maps whose squares sum to one."""
        return 1.0

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        images = fold(x * take(self.maps, part, self.device), self.mask.shape)
        kspace: Tensor = torch.fft.fft2(images)
        return kspace.flatten(2).gather(2, self.points.expand(len(x), len(part), -1)) * self._scale

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        # conj(S) ifft(k) is conj(S fft(conj(k))). The outer conjugate is taken once, in `_leave`.
        kspace = self._grids(residual)
        kspace.flatten(2).scatter_(
            2, self.points.expand_as(residual), residual.conj() * self._scale
        )
        images = repeat(torch.fft.fft2(kspace), self.shape)
        self._add_conjugate(total, images, take(self.maps, part, self.device))

    def _grids(self, residual: Tensor) -> Tensor:
        """Return k-space (chains, coils, H, W) that is zero where unmeasured, and stays so."""
        chains, coils = residual.shape[:2]
        if len(self._blank) < chains * coils or self._blank.dtype != residual.dtype:
            self._blank = residual.new_zeros(chains * coils, *self.mask.shape)
        return self._blank[: chains * coils].unflatten(0, (chains, coils))


def least_squares(operator: Operator, y: Tensor, weight: Weight = 1.0) -> Tensor:
    """Return a complex image (H, W) that fits data (coils, points). Stopping early tames noise."""

    def normal(x: Tensor) -> Tensor:
        return operator.normal(x, operator.everything, weight) + 0.003 * x

    return torch.complex(*conjugate_gradient(normal, operator.adjoint(y[None] * weight), 12)[0])


def sense(kspace: Tensor, maps: Tensor, points: Tensor) -> Tensor:
    """Return the SENSE image (H, W) of k-space (coils, H, W), which is measured at `points`."""
    operator = MultiCoil(maps, points, channels=2)
    return least_squares(operator, operator.gather(kspace))
