"""Krylov methods for operators that are given as functions."""

from collections.abc import Callable

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return each chain's inner product, shaped to broadcast against (chains, ...)."""
    return torch.linalg.vecdot(a.flatten(1), b.flatten(1)).view(-1, *[1] * (a.ndim - 1))


def conjugate_gradient(operator: LinearMap, residual: Tensor, steps: int) -> Tensor:
    """Solve `operator(x) = residual` for each chain (chains, ...), starting from zero."""
    x, direction, size = torch.zeros_like(residual), residual, inner(residual, residual)
    for _ in range(steps):
        image = operator(direction)
        length = (size / inner(direction, image)).nan_to_num(0, 0, 0)
        x.addcmul_(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        size, last = inner(residual, residual), size
        direction = residual.addcmul((size / last).nan_to_num(0, 0, 0), direction)
    return x


def largest_eigenvalue(operator: LinearMap, start: Tensor, steps: int = 10) -> float:
    """Estimate the top eigenvalue of a symmetric operator, from below, by Lanczos steps."""
    vector, previous, coupling = start / start.norm(), torch.zeros_like(start), start.new_zeros(())
    diagonal, couplings = [], []
    for _ in range(min(steps, start.numel())):
        image = operator(vector) - coupling * previous
        diagonal.append((image * vector).sum())
        image -= diagonal[-1] * vector
        coupling = image.norm()
        couplings.append(coupling)
        # Once the space is spent only rounding is left, which must not be blown up to length one.
        alive = coupling > 1e-4 * diagonal[0].abs()
        previous, vector = vector, torch.where(alive, image / coupling, 0.0)
    matrix = torch.stack(diagonal).diag() + torch.stack(couplings)[:-1].diag(-1)
    return max(float(torch.linalg.eigvalsh(matrix.cpu().double())[-1]), 1e-30)
