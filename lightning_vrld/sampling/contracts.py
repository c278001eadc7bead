"""What the loop asks of a prior and of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

Denoiser = Callable[[Tensor, float], Tensor]
"""Maps noisy `x` (chains, ...) and its noise level to the clean estimate, as in deepinv."""

Subset = tuple[int, ...]
"""Block numbers. They stay on the host, so that choosing them never waits for the device."""


class Likelihood(ABC):
    """A negative log-likelihood f that is a sum over `blocks` parts: coils, views or draws."""

    passes_per_difference: ClassVar[int] = 2
    """How many times `difference` evaluates each block."""

    @property
    @abstractmethod
    def blocks(self) -> int:
        """The number of parts."""

    @abstractmethod
    def gradient(self, x: Tensor, subset: Subset) -> Tensor:
        """Estimate the gradient of f at `x` (chains, ...): the subset's, times blocks/|subset|."""

    def difference(self, x: Tensor, previous: Tensor, beta: float, subset: Subset) -> Tensor:
        """Return `gradient(x) - beta * gradient(previous)`, with one subset for both."""
        return self.gradient(x, subset) - beta * self.gradient(previous, subset)

    def given(self, x: Tensor, sigma: float) -> "Likelihood":
        """Refit what is unknown besides the image, to chains (chains, ...) at this noise level."""
        return self

    def tempered(
        self, subsets: tuple[Subset, ...], curvature: float, scatter: float | None = None
    ) -> "Likelihood":
        """Widen the likelihood until its subsets are within this curvature and this scatter."""
        raise NotImplementedError(f"{type(self).__name__} does not know its curvature.")
