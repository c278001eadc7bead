"""An object that is wider than the field of view, as two images that lie side by side.

Each has its own set of coil maps, and the scanner sees their sum. Side by side they are one image
of twice the size, which any prior and any method can take as it is.
"""

import torch
from torch import Tensor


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
