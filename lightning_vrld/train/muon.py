"""The Muon optimiser (Jordan et al. 2024) for convolution kernels, with Adam for the rest.

`torch.optim.Muon` takes only matrices, and nearly all of a U-Net's weights are 4-D kernels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn


def orthogonalise(matrices: Tensor, iterations: int = 4) -> Tensor:
    """Push all singular values of matrices (n, rows, columns) near 1, by Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT, iterations).mT
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(iterations):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=3.4445)
    return matrices


class Muon(torch.optim.Adam):
    """Orthogonalised momentum on `kernels` and Adam on `others`, under one learning rate."""

    def __init__(
        self,
        kernels: Iterable[nn.Parameter],
        others: Iterable[nn.Parameter],
        learning_rate: float,
        dtype: torch.dtype = torch.float32,
        decay: float = 0.0,
    ) -> None:
        groups = [{"params": list(kernels)}, {"params": list(others)}]
        super().__init__(groups, lr=learning_rate, betas=(0.9, 0.99), foreach=True)
        self.dtype, self.decay = dtype, decay

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. The kernels' gradients are used up."""
        loss = closure() if closure else None
        group = self.param_groups[0]
        # A GPU spends longer on launching these small products than on doing them.
        by_shape: dict[torch.Size, list[Tensor]] = defaultdict(list)
        for kernel in group["params"]:
            if kernel.grad is not None:
                by_shape[kernel.shape].append(kernel)
        for kernels in by_shape.values():
            self._move(kernels, group["lr"])
        super().step()
        return loss

    @torch.no_grad()
    def _move(self, kernels: list[Tensor], learning_rate: float) -> None:
        gradients, momenta = [], []
        for kernel in kernels:
            if not self.state[kernel]:
                # Adam expects a step count in every state that it restores.
                self.state[kernel].update(step=torch.zeros(()), momentum=torch.zeros_like(kernel))
            assert kernel.grad is not None
            gradients.append(kernel.grad)
            momenta.append(self.state[kernel]["momentum"])
            kernel.grad = None  # Adam passes over a parameter with no gradient.
        torch._foreach_lerp_(momenta, gradients, 0.05)
        # Channels-last kernels lie in memory in this order.
        ahead = torch.stack(
            [one.permute(0, 2, 3, 1) for one in torch._foreach_lerp(gradients, momenta, 0.95)]
        )
        directions = orthogonalise(ahead.flatten(2).to(self.dtype))
        # This factor gives the update the root mean square of a typical Adam update.
        rate = learning_rate * 0.2 * max(directions.shape[1:]) ** 0.5
        moves = directions.reshape(ahead.shape).to(ahead.dtype).permute(0, 1, 4, 2, 3)
        torch._foreach_mul_(kernels, 1 - learning_rate * self.decay)
        torch._foreach_add_(kernels, moves.unbind(), alpha=-rate)
