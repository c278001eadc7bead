"""Multi-coil MRI, in blocks of coils."""

import math

import torch
from torch import Tensor

from lightning_vrld.inverse import Operator
from lightning_vrld.inverse.grids import to_images
from lightning_vrld.inverse.operator import take
from lightning_vrld.mri.soft_sense import fold, repeat
from lightning_vrld.sampling.contracts import Subset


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

    def _add_conjugate(self, total: Tensor, images: Tensor, part: Subset) -> None:
        """Combine the conjugates of coil images (chains, len(part), H, W) into the total."""
        maps = take(self.maps, part, self.device)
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
        self._add_conjugate(total, repeat(torch.fft.fft2(kspace), self.shape), part)

    def _grids(self, residual: Tensor) -> Tensor:
        """Return k-space (chains, coils, H, W) that is zero where unmeasured, and stays so."""
        chains, coils = residual.shape[:2]
        if len(self._blank) < chains * coils or self._blank.dtype != residual.dtype:
            self._blank = residual.new_zeros(chains * coils, *self.mask.shape)
        return self._blank[: chains * coils].unflatten(0, (chains, coils))
