"""The projector's weights as sparse matrices, which all slices of one geometry share."""

from functools import lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.readers.reader import Array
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
    rays, stored = sampled_rays(geometry).float().numpy(), {}
    for subset in subsets:
        views = [_view_matrix(rays[view], *geometry.shape) for view in subset]
        # Transposing twice also sorts each row's columns, as torch requires.
        transpose = scipy.sparse.vstack(views, format="csr").T.tocsr()
        stored[subset] = _to_torch(transpose.T.tocsr(), device), _to_torch(transpose, device)
    return stored


def _view_matrix(rays: Array, height: int, width: int) -> scipy.sparse.csr_array:
    upright = (rays[:, 0:1] == 0) & (rays[:, 2:3] == 1)  # Sampled once in each row.
    major = np.arange(max(height, width), dtype=np.int32)
    start = np.where(upright, rays[:, 1:2], rays[:, 0:1])
    minor = start + np.where(upright, rays[:, 3:4], rays[:, 2:3]) * major.astype(np.float32)
    below = np.floor(minor)
    weights = np.stack([1 - (minor - below), minor - below], 1) * rays[:, 4, None, None]
    minor = np.stack([below, below + 1], 1).astype(np.int32)
    rows, columns = (
        np.where(upright[..., None], major, minor),
        np.where(upright[..., None], minor, major),
    )
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width) & (weights != 0)
    starts = np.concatenate([[0], inside.sum((1, 2)).cumsum()]).astype(np.int32)
    entries = (weights[inside], (rows * width + columns)[inside], starts)
    return scipy.sparse.csr_array(entries, shape=(len(rays), height * width))


def _to_torch(matrix: scipy.sparse.csr_array, device: torch.device) -> Tensor:
    starts, columns = (torch.from_numpy(a).int() for a in (matrix.indptr, matrix.indices))
    values = torch.from_numpy(matrix.data)
    return torch.sparse_csr_tensor(
        starts, columns, values, matrix.shape, device=device, check_invariants=False
    )
