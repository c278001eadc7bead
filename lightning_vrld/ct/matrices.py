"""The projector's weights as sparse matrices, which all slices of one geometry share."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.sampling.contracts import Subset


def sampled_rays(geometry: Geometry) -> Tensor:
    """Describe each ray (views, detectors, 5), in double precision.

    The five are the (row, column) of its first sample, its stride, and a sample's weight.
    """
    points, directions = geometry.rays()
    major = directions.abs().argmax(-1, keepdim=True)
    stride = directions / directions.gather(-1, major)
    start = points - points.gather(-1, major) * stride
    return torch.cat([start, stride, stride.norm(dim=-1, keepdim=True)], -1)


@lru_cache(maxsize=1)
def stored_matrices(
    geometry: Geometry, subsets: tuple[Subset, ...], device: torch.device
) -> dict[Subset, tuple[Tensor, Tensor]]:
    """Return each subset's matrix (rays, pixels) and its transpose, without any ray's gain."""
    rays, stored = sampled_rays(geometry).float().to(device), {}
    for subset in subsets:
        chosen = rays[list(subset)].flatten(0, 1)
        numbers, pixels, weights = _entries(chosen, *geometry.shape)
        shape = len(chosen), math.prod(geometry.shape)
        stored[subset] = (
            _compressed(numbers, pixels, weights, *shape),
            _compressed(pixels, numbers, weights, *shape[::-1]),
        )
    return stored


def _entries(rays: Tensor, height: int, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ray, the pixel and the weight (entries,) of each crossing of rays (rays, 5)."""
    row, column, down, right, length = rays.T[..., None, None]
    upright = (row == 0) & (down == 1)  # Sampled once in each row.
    major = torch.arange(max(height, width), device=rays.device)
    minor = column.where(upright, row) + right.where(upright, down) * major
    below = minor.floor()
    weights = torch.cat([1 - (minor - below), minor - below], 1) * length
    minor = torch.cat([below, below + 1], 1).long()
    rows, columns = major.where(upright, minor), minor.where(upright, major)
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width) & (weights != 0)
    return inside.nonzero()[:, 0], (rows * width + columns)[inside], weights[inside]


def _compressed(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Tensor:
    """Build a CSR matrix. Torch's own conversion would double the memory of its indices."""
    order = (rows * width + columns).argsort()
    starts = torch.searchsorted(rows[order], torch.arange(height + 1, device=rows.device))
    parts = starts.int(), columns[order].int(), values[order]
    return torch.sparse_csr_tensor(*parts, (height, width), check_invariants=False)
