"""The Fourier transform at any points of k-space, by Kaiser-Bessel gridding.

The kernel is from Beatty, Nishimura and Pauly (2005). finufft does this job on CPUs alone, and is
slower on batches of coils: `benchmarks/trajectories.py` compares the two.
"""

import copy
import math

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_vrld.core.grids import centre_of

OVERSAMPLING = 1.25
WIDTH = 6
"""In cells of the oversampled grid. The relative error is then about 4 in 10,000."""


class Nufft:
    """Samples the spectrum of images (..., H, W), as `to_kspace` does at whole positions.

    Args:
        positions: (points, 2), in cycles over the image's height and width.
        shape: The image's (H, W).
    """

    def __init__(self, positions: Tensor, shape: tuple[int, ...]) -> None:
        self.shape = tuple(shape)
        self._grid = tuple(2 * next_fast_len(math.ceil(OVERSAMPLING * n / 2), True) for n in shape)
        rows, columns = map(_axis, positions.double().T, shape, self._grid)
        self._cells = (rows[0][:, :, None] * self._grid[1] + columns[0][:, None]).flatten(1)
        self._weights = (rows[1][:, :, None] * columns[1][:, None]).flatten(1)
        self._taper = rows[2][:, None] * columns[2]
        # The same weights by cell, so that the adjoint gathers too, and needs no atomic sums.
        cells, order = self._cells.flatten().sort(stable=True)
        self._points, self._shares = (order // WIDTH**2).int(), self._weights.flatten()[order]
        self._starts = torch.searchsorted(cells, torch.arange(math.prod(self._grid)).int()).int()

    def to(self, device: torch.device) -> "Nufft":
        """Return the same transform, for images on a device."""
        moved = copy.copy(self)
        vars(moved).update({k: v.to(device) for k, v in vars(self).items() if torch.is_tensor(v)})
        return moved

    def forward(self, images: Tensor) -> Tensor:
        """Return the samples (..., points) of complex images (..., H, W)."""
        padded = images.new_zeros(*images.shape[:-2], *self._grid)
        torch.mul(images, self._taper, out=centre_of(padded, self.shape))
        table = _as_table(torch.fft.fft2(padded).flatten(-2))
        sums = F.embedding_bag(self._cells, table, mode="sum", per_sample_weights=self._weights)
        return _from_table(sums).view(*images.shape[:-2], -1)

    def adjoint(self, samples: Tensor) -> Tensor:
        """Return the images (..., H, W) that complex samples (..., points) add up to."""
        table = _as_table(samples)
        sums = F.embedding_bag(
            self._points, table, self._starts, mode="sum", per_sample_weights=self._shares
        )
        grid = _from_table(sums).view(*samples.shape[:-1], *self._grid)
        return centre_of(torch.fft.ifft2(grid, norm="forward"), self.shape) * self._taper


def _axis(positions: Tensor, side: int, cells: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each point's cells and weights (points, WIDTH), and the image's taper (side,)."""
    beta = math.pi * math.sqrt((WIDTH * (1 - side / cells / 2)) ** 2 - 0.8)
    places = positions[:, None] * (cells / side)
    nearby = (places - WIDTH / 2).ceil() + torch.arange(WIDTH)
    kernel = torch.special.i0(beta * (1 - (2 * (nearby - places) / WIDTH) ** 2).clamp(min=0).sqrt())
    # The image lies in the middle of its grid, which turns the sign of every other cell.
    weights = kernel * (1 - 2 * (nearby % 2)) / math.exp(beta)
    pixels = torch.arange(side, dtype=torch.float64) - side // 2
    root = (beta**2 - (math.pi * WIDTH * pixels / cells) ** 2).sqrt()
    taper = math.exp(beta) * root / (WIDTH * root.sinh() * math.sqrt(side))
    return (nearby % cells).int(), weights.float(), taper.float()


def _as_table(values: Tensor) -> Tensor:
    """Lay out complex values (..., n) as n real rows, so that one weight serves a whole batch."""
    batch = values.resolve_conj().reshape(-1, values.shape[-1])
    return torch.view_as_real(batch.T.contiguous()).flatten(1)


def _from_table(rows: Tensor) -> Tensor:
    return torch.view_as_complex(rows.view(len(rows), -1, 2)).T.contiguous()


def density(positions: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return how many samples (points,) share each one's cell of k-space: 1 for one that is alone.

    It is the fixed point of Pipe and Menon (1999), so its inverse is the weight for gridding.
    """
    # A window of sinc^2 over one cell is the square of the image's own point spread.
    doubled = tuple(2 * side for side in shape)
    nufft = Nufft(2 * positions, doubled)
    rows, columns = (1 - (torch.arange(2 * side) - side).abs() / side for side in shape)
    window, weights = 4 * rows[:, None] * columns, torch.ones(len(positions))
    for _ in range(8):
        weights = weights / nufft.forward(nufft.adjoint(weights + 0j) * window).real
    return 1 / weights
