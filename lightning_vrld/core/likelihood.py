"""The likelihood of linear measurements with Gaussian noise, of a known or an unknown level."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.core.operator import Operator, Weight
from lightning_vrld.sampling.contracts import Likelihood, Parameters, Subset, per_chain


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
        return self.operator.at(parameters).fit(denoised, self.y) if self.y.numel() else parameters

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


REACH = 3.0
"""The factor by which the noise level may differ from its first estimate."""


@dataclass(frozen=True)
class UnknownNoise(GaussianLikelihood):
    """`variance` is only a first estimate.

    Given an image, the variance is all but certain to be its mean square residual. So taking that
    at each level is a Gibbs step, and it needs no state but the chains' positions.

    Args:
        refitted: Each chain's variance (chains, 1, ...), once it has been refitted.
    """

    refitted: Tensor | None = None

    def given(self, x: Tensor, sigma: float) -> "UnknownNoise":
        """Refit to images (chains, channels, ...), unless `sigma` swamps the noise."""
        if sigma > 2 * self.variance**0.5:
            return self
        misfit = per_chain(self.operator.misfit(x, self.y), x)
        return replace(
            self, refitted=misfit.clamp(self.variance / REACH**2, self.variance * REACH**2)
        )

    def tempered(
        self, subsets: tuple[Subset, ...], curvature: float, scatter: float | None = None
    ) -> GaussianLikelihood:
        """Keep any refitted weight within what stability allows."""
        if self.refitted is None:
            return super().tempered(subsets, curvature, scatter)
        least = GaussianLikelihood(self.operator, self.y, self.variance / REACH**2)
        return replace(self, tempering=least.tempered(subsets, curvature, scatter).tempering)

    def gradient(self, x: Tensor, subset: Subset, share: float = 1.0) -> Tensor:
        """Weigh each chain's gradient by its own variance."""
        if self.refitted is not None and isinstance(self.tempering, Tensor):
            weights = self.tempering.clamp(max=1 / self.refitted.view(-1, 1, 1))
            return replace(self, refitted=None, tempering=weights).gradient(x, subset, share)
        gradient = super().gradient(x, subset, share)
        if self.refitted is None:
            return gradient
        if self.tempering is None:
            return gradient.mul_(self.variance / self.refitted)
        return gradient.div_((self.refitted * self.tempering).clamp(min=1))
