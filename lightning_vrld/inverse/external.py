"""Any deepinv linear physics, as an operator with one block."""

from typing import Any

import torch
from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.inverse.operator import Operator
from lightning_vrld.sampling.contracts import Subset


class DeepinvOperator(Operator):
    """Wraps an object with `A` and `A_adjoint`, given a measurement `y` with a batch axis of 1."""

    def __init__(self, physics: Any, y: Any) -> None:
        require(
            hasattr(physics, "A") and hasattr(physics, "A_adjoint"),
            "physics must be linear, with A and A_adjoint, as a deepinv LinearPhysics is.",
        )
        self.physics = physics
        self._stacked = None if isinstance(y, Tensor) else type(y)  # deepinv's TensorList
        self._shapes = [part.shape for part in self._pieces(y)]
        require(
            all(shape[0] == 1 for shape in self._shapes),
            f"y must be one measurement, with a batch axis of 1, not {tuple(self._shapes[0])}.",
        )
        image = physics.A_adjoint(y)
        require(not image.is_complex(), "Images must be real. Hold complex ones as two channels.")
        super().__init__(tuple(image.shape[1:]), 1, image.device)

    def flat(self, y: Any) -> Tensor:
        """Turn the physics' measurements into (chains, 1, points)."""
        return torch.cat([part.reshape(len(part), 1, -1) for part in self._pieces(y)], -1)

    def _pieces(self, y: Any) -> list[Tensor]:
        return list(y) if self._stacked else [y]

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        return self.flat(self.physics.A(x))

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        pieces = residual.split([shape.numel() for shape in self._shapes], -1)
        y = [
            piece.reshape(-1, *shape[1:]) for piece, shape in zip(pieces, self._shapes, strict=True)
        ]
        total += self.physics.A_adjoint(self._stacked(y) if self._stacked else y[0])
