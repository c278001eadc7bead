"""SENSE encoding of whole readouts, and its preconditioner.

After a Fourier transform along the readout, each row of the image is a small problem of its own.
Its coils are much alike, and what unfolds the aliasing lies in their faint differences. So a step
that is stable for what they share hardly moves what tells pixels apart. Each row's principal coils
(Zhang et al. 2013) part the two, and each is tempered by its own curvature.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_vrld.core.grids import has_gaps
from lightning_vrld.core.operator import Weight, take
from lightning_vrld.mri.coils import coil_power
from lightning_vrld.mri.encoding import MultiCoil, fold, repeat
from lightning_vrld.sampling.contracts import Subset

MOST_COILS = 32
"""More coils than this are taken in subsets, and not preconditioned."""
FLOOR = 1e-3
"""No principal coil is taken to have less than this share of the strongest one's energy."""


def are_lines(mask: Tensor) -> bool:
    """Say whether a mask (H, W) is of whole rows or whole columns, with gaps between them."""
    return any(bool((m == m[0]).all()) and has_gaps(m[0]) for m in (mask, mask.T))


class Lines(MultiCoil):
    """`MultiCoil`, with the readout down the columns of its inner layout.

    Any mask is encoded, but only one of whole lines is preconditioned. Where a readout lacks
    points, as in a partial echo, rows blur, and strong coils take on the weights of faint ones.
    """

    def __init__(
        self, maps: Tensor, mask: Tensor, channels: int = 1, device: torch.device | None = None
    ) -> None:
        super().__init__(maps, mask, channels, device)
        self._is_turned = has_gaps(mask.any(1))
        self._is_preconditioned = are_lines(mask) and 1 < self.blocks <= MOST_COILS
        self._maps = maps.mT.contiguous() if self._is_turned else maps
        rows, columns = self.points // mask.shape[1], self.points % mask.shape[1]
        readout, phase = (columns, rows) if self._is_turned else (rows, columns)
        self._columns, numbers = phase.unique(return_inverse=True)
        self._places = readout * len(self._columns) + numbers
        self._sides = mask.T.shape if self._is_turned else mask.shape

    def batch_size(self) -> int:
        """The preconditioner needs all coils at once."""
        return self.blocks if self._is_preconditioned else super().batch_size()

    def _enter(self, x: Tensor) -> Tensor:
        return super()._enter(x.mT.contiguous() if self._is_turned else x)

    def _leave(self, x: Tensor) -> Tensor:
        return super()._leave(x).mT.contiguous() if self._is_turned else super()._leave(x)

    def _parts(self, subset: Subset, chains: int) -> Iterator[Subset]:
        return iter([subset]) if self._is_preconditioned else super()._parts(subset, chains)

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        hybrid = []
        for few in super()._parts(part, len(x)):
            rows = torch.fft.fft(fold(x * take(self._maps, few, self.device), self._sides))
            hybrid.append(rows.gather(3, self._columns.expand(*rows.shape[:3], -1)))
        return self._points(torch.fft.fft(torch.cat(hybrid, 1), dim=2)).mul_(self._scale)

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        hybrid, first = torch.fft.fft(self._grid(residual.conj() * self._scale), dim=2), 0
        for few in super()._parts(part, len(total)):
            some, first = hybrid[:, first : first + len(few)], first + len(few)
            rows = self._grids(some).view(*some.shape[:2], *self._sides)
            rows.scatter_(3, self._columns.expand_as(some), some)
            images = repeat(torch.fft.fft(rows), total.shape)
            self._add_conjugate(total, images, take(self._maps, few, self.device))

    def _points(self, grid: Tensor) -> Tensor:
        """Pick the measured points (chains, coils, points) from (chains, coils, readout, lines)."""
        return grid.flatten(2).gather(2, self._places.expand(*grid.shape[:2], -1))

    def _grid(self, points: Tensor) -> Tensor:
        """Take the adjoint of `_points`."""
        grid = points.new_zeros(*points.shape[:2], self._sides[0], len(self._columns))
        grid.flatten(2).scatter_(2, self._places.expand_as(points), points)
        return grid

    def _weigh(self, residual: Tensor, weight: Weight) -> Tensor:
        """Gains (..., coils, rows * lines) are those of each row's principal coils."""
        if not isinstance(weight, Tensor):
            return residual * weight
        if self._is_turned:
            lines = residual.unflatten(2, (len(self._columns), -1)).mT
        else:
            lines = residual.unflatten(2, (-1, len(self._columns)))
        rows = torch.fft.ifft(lines, dim=2).transpose(1, 2)
        gains = weight.unflatten(-1, lines.shape[2:]).transpose(-3, -2)
        bases = self.once("principal", self._principal)[1]
        rows = bases @ (bases.mH @ rows).mul_(gains)
        lines = torch.fft.fft(rows.transpose(1, 2), dim=2)
        return (lines.mT if self._is_turned else lines).flatten(2)

    def _principal(self) -> tuple[Tensor, Tensor]:
        """Return each row's energies (rows, coils) and principal coils (rows, coils, coils)."""
        maps, (height, width) = self._maps.to(self.device), self._sides
        gram = torch.einsum("chw,dhw->hcd", maps, maps.conj()).cpu() / width
        energies, bases = torch.linalg.eigh(gram.unflatten(0, (-1, height)).sum(0).cdouble())
        return energies.clamp(min=0).to(maps.real), bases.to(maps)

    def _lipschitz_profile(self, batch_size: int) -> Weight:
        is_whole = self._is_preconditioned and batch_size == self.blocks
        return self.once("profile", self._curvatures) if is_whole else 1.0

    def _curvatures(self) -> Tensor:
        """Return (coils, rows * lines) each principal coil's energy, times a line's crowding.

        Coils spread each line over its neighbours, so lines that lie close add up their curvatures.
        The crowding is the diagonal preconditioner of Ong et al. 2020, for the whitened coils.
        """
        energies, bases = self.once("principal", self._principal)
        energies = energies + FLOOR * energies.max()
        whitening = bases.conj() / energies[:, None].sqrt()
        sets = self._maps.to(self.device).unflatten(1, (-1, len(bases)))
        maps = torch.einsum("hcv,cshw->vshw", whitening, sets).flatten(1, 2)
        comb = torch.fft.rfft(energies.new_zeros(self._sides[1]).index_fill_(0, self._columns, 1))
        crowding = []
        for number, coil in enumerate(maps):
            overlaps = torch.fft.fft(fold(coil * maps.conj(), self._sides), norm="forward")
            spread = torch.fft.rfft(coil_power(overlaps) / (overlaps[number, :, :1].real + 1e-9))
            crowding.append(torch.fft.irfft(spread * comb, self._sides[1])[:, self._columns])
        return (torch.stack(crowding).clamp(min=1) * energies.T[..., None]).flatten(1)
