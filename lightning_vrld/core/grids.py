"""The centred FFT, and the middles of grids."""

import torch
from torch import Tensor

_PLANE = (-2, -1)


def to_images(kspace: Tensor, dims: tuple[int, ...] = _PLANE) -> Tensor:
    """Take the centred, orthonormal inverse FFT, as fastMRI does."""
    images = torch.fft.ifftn(torch.fft.ifftshift(kspace, dims), dim=dims, norm="ortho")
    centred: Tensor = torch.fft.fftshift(images, dims)
    return centred


def to_kspace(images: Tensor, dims: tuple[int, ...] = _PLANE) -> Tensor:
    """Undo `to_images`."""
    return to_images(images.conj(), dims).conj().resolve_conj()


def frequencies(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return those of centred k-space's rows (H, 1) and columns (W,), in cycles a pixel."""
    rows, columns = ((torch.arange(side) - side // 2) / side for side in shape)
    return rows[:, None], columns


def has_gaps(measured: Tensor) -> bool:
    """Say whether any lines are missing between the first and the last that are marked (lines,)."""
    return bool((measured.nonzero()[:, 0].diff() > 1).any())


def central(size: int, width: int) -> slice:
    """Return the `width` indices around the centre of a k-space axis."""
    return slice(size // 2 - width // 2, size // 2 - width // 2 + width)


def centre_of(kspace: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut this shape from the centre of k-space (..., H, W)."""
    return kspace[..., central(kspace.shape[-2], shape[0]), central(kspace.shape[-1], shape[1])]


def centre_crop(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut (..., H, W) from the middle, starting at (N - n) // 2 as fastMRI does."""
    top, left = ((side - size) // 2 for side, size in zip(x.shape[-2:], shape, strict=True))
    return x[..., top : top + shape[0], left : left + shape[1]]


def blurred(kspace: Tensor, width: int) -> Tensor:
    """Return the images (..., H, W) of a central square of k-space, tapered against ringing."""
    rows, columns = (
        torch.cos(torch.pi * ((torch.arange(side) - side // 2) / (width + 1)).clamp(-0.5, 0.5))
        for side in kspace.shape[-2:]
    )
    return to_images(kspace * rows[:, None] * columns)
