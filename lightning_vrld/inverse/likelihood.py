"""The likelihood of linear measurements with Gaussian noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.inverse.operator import Operator, Weight
from lightning_vrld.sampling.contracts import Likelihood, Parameters, Subset


@dataclass(frozen=True)
class GaussianLikelihood(Likelihood):
    """f(x) = |A x - y|^2 / (2 variance).

    Args:
        operator: A.
        y: The data (blocks, points), on the device or left on the host. Empty for none.
        variance: The noise variance of each real component.
        tempering: If set, a smaller weight that stands in for 1 / variance.
    """

    operator: Operator
    y: Tensor
    variance: float
    tempering: Weight | None = None

    passes_per_difference = 1

    @property
    def blocks(self) -> int:
        """The number of coils or views."""
        return self.operator.blocks

    def gradient(self, x: Tensor, subset: Subset, share: float = 1.0) -> Tensor:
        """Estimate the gradient at images (chains, channels, H, W), with `share` of the data."""
        weight = 1 / self.variance if self.tempering is None else self.tempering
        y = self.y if self.y.numel() else None
        return self.operator.normal(x, subset, weight * (self.blocks / len(subset)), y, share)

    def difference(self, x: Tensor, previous: Tensor, beta: float, subset: Subset) -> Tensor:
        """Take both gradients in one pass, as A is linear."""
        return self.gradient(x.sub(previous, alpha=beta), subset, 1 - beta)

    def fitted(self, parameters: Parameters, denoised: Tensor) -> Parameters:
        """Leave the fit to the operator."""
        return self.operator.at(parameters).fit(denoised, self.y)

    def at(self, parameters: Parameters) -> "GaussianLikelihood":
        """Set the operator's parameters."""
        return replace(self, operator=self.operator.at(parameters)) if parameters else self

    def tempered(
        self, subsets: tuple[Subset, ...], curvature: float, scatter: float | None = None
    ) -> "GaussianLikelihood":
        """Lower the weight as far as stability needs and no further, overall or by frequency."""
        least = self.operator.scatter(subsets) / scatter if scatter else 0.0
        most, limit = 1 / max(self.variance, least), curvature / self.operator.lipschitz(subsets)
        weight = limit.clamp(max=most) if isinstance(limit, Tensor) else min(limit, most)
        return replace(self, tempering=weight)


def homogeneous(operator: Operator) -> GaussianLikelihood:
    """Return a likelihood with no data, as stiff as tempering allows: its gradient is linear."""
    return GaussianLikelihood(operator, torch.empty(0), variance=1e-30)
