"""What the loop asks of a prior and of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

from torch import Tensor

Denoiser = Callable[[Tensor, float], Tensor]
"""Maps noisy `x` (chains, ...) and its noise level to the clean estimate, as in deepinv."""

Subset = tuple[int, ...]
"""Block numbers. They stay on the host, so that choosing them never waits for the device."""

Parameters = Mapping[str, Tensor]
"""What is unknown of the scanner, such as its axis. Each value has a first axis of chains."""


def per_chain(values: Tensor, x: Tensor) -> Tensor:
    """Shape a number for each chain (chains,) to multiply states (chains, ...) of any shape."""
    return values.view(-1, *[1] * (x.ndim - 1))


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

    def fitted(self, parameters: Parameters, denoised: Tensor) -> Parameters:
        """Improve the scanner's parameters, against the denoised images (chains, ...)."""
        return parameters

    def at(self, parameters: Parameters) -> "Likelihood":
        """Return the likelihood of a scanner with these parameters."""
        return self

    def given(self, x: Tensor, sigma: float) -> "Likelihood":
        """Refit what is unknown besides the image, to chains (chains, ...) at this noise level."""
        return self

    def tempered(
        self, subsets: tuple[Subset, ...], curvature: float, scatter: float | None = None
    ) -> "Likelihood":
        """Widen the likelihood until its subsets are within this curvature and this scatter."""
        raise NotImplementedError(f"{type(self).__name__} does not know its curvature.")
