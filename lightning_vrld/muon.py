"""The Muon optimiser (Jordan et al. 2024) for convolution kernels, with Adam for the rest.

`torch.optim.Muon` takes only matrices, and nearly all of a U-Net's weights are 4-D kernels.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn


def orthogonalise(matrix: Tensor, iterations: int = 4) -> Tensor:
    """Push every singular value of a matrix (rows, columns) close to 1, by Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T, iterations).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(iterations):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix


class Muon(torch.optim.Adam):
    """Orthogonalised momentum on `kernels` and Adam on `others`, under one learning rate."""

    def __init__(
        self,
        kernels: Iterable[nn.Parameter],
        others: Iterable[nn.Parameter],
        learning_rate: float,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        groups = [{"params": list(kernels)}, {"params": list(others)}]
        super().__init__(groups, lr=learning_rate, betas=(0.9, 0.99), foreach=True)
        self.dtype = dtype

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. The kernels' gradients are used up."""
        loss = closure() if closure else None
        group = self.param_groups[0]
        with torch.no_grad():
            for kernel in group["params"]:
                if kernel.grad is not None:
                    self._move(kernel, kernel.grad, group["lr"])
                    kernel.grad = None  # Adam passes over a parameter with no gradient.
        super().step()
        return loss

    def _move(self, kernel: Tensor, gradient: Tensor, learning_rate: float) -> None:
        state = self.state[kernel]
        if not state:
            # Adam expects a step count in every state that it restores.
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(kernel))
        state["momentum"].lerp_(gradient, 0.05)
        # Channels-last kernels flatten in this order without a copy.
        ahead = gradient.lerp(state["momentum"], 0.95).permute(0, 2, 3, 1)
        direction = orthogonalise(ahead.flatten(1).to(self.dtype))
        # This factor gives the update the root mean square of a typical Adam update.
        rate = learning_rate * 0.2 * max(direction.shape) ** 0.5
        kernel.add_(direction.reshape(ahead.shape).permute(0, 3, 1, 2), alpha=-rate)
