"""The CT projector in plain torch, for GPUs: blocks of views, by Joseph's method.

Each ray is sampled where it crosses each row, or each column if it runs closer to that way, by
linear interpolation. The same weights are either stored as sparse matrices, which is faster, or
worked out on every pass, which needs almost no memory.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core import Operator
from lightning_vrld.core.operator import Weight, take
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.stripes import Rings
from lightning_vrld.sampling.contracts import Parameters, Subset

STORAGE_LIMIT = 3 * 2**29
"""The most bytes to spend on stored matrices."""
FITTED_VIEWS = 480
"""The most views that the columns' offsets are refitted to."""


class Projector(Operator):
    """Line integrals (chains, views, detectors) of images (chains, 1, H, W).

    Args:
        geometry: The rays.
        ray_weights: A factor for each ray (views, detectors), which makes uneven noise white.
        device: Where images are.
    """

    fits_only_data = True
    rings: Rings | None = None
    """Set where the columns' offsets are among the scanner's parameters."""

    def __init__(
        self,
        geometry: Geometry,
        ray_weights: Tensor | None = None,
        device: torch.device | None = None,
    ) -> None:
        super().__init__((1, *geometry.shape), len(geometry.angles), device or torch.device("cpu"))
        self.geometry = geometry
        self.ray_weights = ray_weights
        rays = sampled_rays(geometry)
        if ray_weights is not None:
            rays[..., 4] *= ray_weights.cpu()
        self._rays = rays.float().to(self.device)
        self._ray_weights = None if ray_weights is None else ray_weights.float().to(self.device)
        self._counts = torch.arange(max(geometry.shape), device=self.device, dtype=torch.float32)
        self._matrices: dict[Subset, tuple[Tensor, Tensor]] = {}

    def fit(self, x: Tensor, y: Tensor, kept: Tensor | None = None) -> Parameters:
        """Fit the columns' offsets."""
        if not self.rings:
            return {}
        views = self.everything[:: -(-self.blocks // FITTED_VIEWS)]
        residual = x.new_zeros(len(x), *y.shape)
        for part, misses in self.at({}).residuals(x, y, views):
            residual[:, list(part)] = -misses
        counted = x.new_zeros(self.blocks, 1).index_fill_(0, torch.tensor(views).to(x.device), 1)
        return {"offsets": self.rings.fitted(residual, counted if kept is None else counted * kept)}

    def _data(self, y: Tensor, part: Subset) -> Tensor:
        data = super()._data(y, part)
        if not (self.rings and self.parameters):
            return data
        return data - self.rings.added(self.parameters["offsets"], part)

    def prepare(self, subsets: tuple[Subset, ...]) -> None:
        """Store a matrix and its transpose for each subset, if they fit the limit."""
        size = 32 * self.blocks * math.prod(self.shape) / self.geometry.spacing
        if size <= STORAGE_LIMIT:
            self._matrices = stored_matrices(self.geometry, subsets, self.device)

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
            return self._weighted(sums.reshape(-1, len(part), self.geometry.detectors), part)
        rays = take(self._rays, part, self.device).to(x.dtype)
        samples = F.grid_sample(self._planes(x), self._grid(rays), align_corners=False)
        return samples.sum(-1).view(-1, *rays.shape[:2]) * rays[..., 4]

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        if part in self._matrices:
            transpose = self._matrices[part][1]
            values = self._weighted(residual, part).flatten(1).T.contiguous()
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

    def _weighted(self, sums: Tensor, part: Subset) -> Tensor:
        return (
            sums if self._ray_weights is None else sums * take(self._ray_weights, part, self.device)
        )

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

    def _lipschitz_profile(self, batch_size: int) -> Weight:
        """Views overlap at low frequencies, so curvature falls as 1 / frequency until they part.

        Tempering by this profile is a ramp filter on the data term.
        """
        cycles = torch.fft.rfftfreq(self.geometry.detectors, self.geometry.spacing) * max(
            self.shape
        )
        overlap: Tensor = (batch_size / (math.pi * cycles)).clamp(1, batch_size)
        return overlap.to(self.device)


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
