"""The CT projector in plain torch, for GPUs: blocks of views, by Joseph's method.

Each ray is sampled where it crosses each row, or each column if it runs closer to that way, by
linear interpolation. The same weights are either stored as sparse matrices, which is faster, or
worked out on every pass, which needs almost no memory.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.inverse import Operator
from lightning_vrld.inverse.operator import Weight, take
from lightning_vrld.sampling.contracts import Subset

STORAGE_LIMIT = 3 * 2**29
"""The most bytes to spend on stored matrices."""


class Projector(Operator):
    """Line integrals (chains, views, detectors) of images (chains, 1, H, W).

    Args:
        geometry: The rays.
        gains: A factor for each ray (views, detectors), which makes uneven noise white.
        device: Where images are.
    """

    def __init__(
        self, geometry: Geometry, gains: Tensor | None = None, device: torch.device | None = None
    ) -> None:
        super().__init__((1, *geometry.shape), len(geometry.angles), device or torch.device("cpu"))
        self.geometry = geometry
        self.gains = gains
        points, directions = geometry.rays()
        major = directions.abs().argmax(-1, keepdim=True)
        stride = directions / directions.gather(-1, major)
        start = points - points.gather(-1, major) * stride
        length = stride.norm(dim=-1, keepdim=True) * (
            1 if gains is None else gains[..., None].cpu()
        )
        # For each ray: the (row, column) of its first sample, the stride, and a sample's weight.
        self._rays = torch.cat([start, stride, length], -1).float().to(self.device)
        self._counts = torch.arange(max(geometry.shape), device=self.device, dtype=torch.float32)
        self._matrices: dict[Subset, tuple[Tensor, Tensor]] = {}

    def prepare(self, subsets: tuple[Subset, ...]) -> None:
        """Store a matrix and its transpose for each subset, if they fit the limit."""
        size = 32 * self.blocks * math.prod(self.shape) / self.geometry.spacing
        if size <= STORAGE_LIMIT and tuple(self._matrices) != subsets:
            self._matrices = {}
            self._matrices = {subset: self._build(subset) for subset in subsets}

    def batch_size(self) -> int:
        """Neighbouring views say nearly the same, so a few spread over the arc stand for all.

        A scan with more views pins down finer detail, and a step needs more of them to follow it.
        """
        return min(self.blocks, max(16, min(self.blocks // 12, 32)))

    def _parts(self, subset: Subset, chains: int) -> Iterator[Subset]:
        left = set(subset)
        for stored in self._matrices:
            if left.issuperset(stored):
                left.difference_update(stored)
                yield stored
        # Chains share the sampling grid, which is most of the working memory.
        yield from super()._parts(tuple(sorted(left)), 1)

    def _enter(self, x: Tensor) -> Tensor:
        return x.flatten(1).T.contiguous()  # (pixels, chains): one read of a weight serves all.

    def _leave(self, x: Tensor) -> Tensor:
        return x.T.reshape(-1, *self.shape).contiguous()

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        if part in self._matrices:
            matrix = self._matrices[part][0]
            sums = (matrix @ x[:, 0])[None] if x.shape[1] == 1 else (matrix @ x).T
            return sums.reshape(-1, len(part), self.geometry.detectors)
        rays = take(self._rays, part, self.device).to(x.dtype)
        samples = F.grid_sample(self._planes(x), self._grid(rays), align_corners=False)
        return samples.sum(-1).view(-1, *rays.shape[:2]) * rays[..., 4]

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        if part in self._matrices:
            transpose, values = self._matrices[part][1], residual.flatten(1).T.contiguous()
            if total.shape[1] == 1:
                total[:, 0].addmv_(transpose, values[:, 0])
            else:
                total.addmm_(transpose, values)
            return
        rays = take(self._rays, part, self.device).to(total.dtype)
        grid, planes = self._grid(rays), self._planes(total)
        spread = (residual * rays[..., 4]).reshape(1, len(residual), -1, 1)
        # The exact adjoint of grid_sample, called directly so that it works without autograd.
        planes += torch.ops.aten.grid_sampler_2d_backward(
            spread.expand(-1, -1, -1, grid.shape[2]), planes, grid, 0, 0, False, [True, False]
        )[0]

    def _planes(self, x: Tensor) -> Tensor:
        """View (pixels, chains) as one image (1, chains, H, W)."""
        return x.view(1, *self.shape[1:], -1).permute(0, 3, 1, 2)

    def _grid(self, rays: Tensor) -> Tensor:
        """Return the samples (1, rays, samples, 2) as (x, y) on [-1, 1]."""
        rays = rays.flatten(0, 1)[:, None]
        axes = [
            torch.addcmul(
                (2 * rays[..., i] + 1) / side - 1, 2 * rays[..., 2 + i] / side, self._counts
            )
            for i, side in ((1, self.shape[2]), (0, self.shape[1]))
        ]
        return torch.stack(axes, -1)[None]

    def _build(self, subset: Subset) -> tuple[Tensor, Tensor]:
        matrix = scipy.sparse.vstack([self._view_matrix(view) for view in subset], format="csr")
        # Transposing twice also sorts each row's columns, as torch requires.
        transpose = matrix.T.tocsr()
        return self._to_torch(transpose.T.tocsr()), self._to_torch(transpose)

    def _view_matrix(self, view: int) -> scipy.sparse.csr_array:
        rays = self._rays[view].cpu().numpy()
        height, width = self.shape[1:]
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

    def _to_torch(self, matrix: scipy.sparse.csr_array) -> Tensor:
        starts, columns = (torch.from_numpy(a).int() for a in (matrix.indptr, matrix.indices))
        values = torch.from_numpy(matrix.data)
        return torch.sparse_csr_tensor(
            starts, columns, values, matrix.shape, device=self.device, check_invariants=False
        )

    def _stiffness_profile(self, batch_size: int) -> Weight:
        """Views overlap at low frequencies, so stiffness falls as 1 / frequency until they part.

        Tempering by this profile is a ramp filter on the data term.
        """
        cycles = torch.fft.rfftfreq(self.geometry.detectors, self.geometry.spacing) * max(
            self.shape
        )
        overlap: Tensor = (batch_size / (math.pi * cycles)).clamp(1, batch_size)
        return overlap.to(self.device)
