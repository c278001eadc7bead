"""A likelihood whose noise level each chain refits to its own residual."""

from dataclasses import dataclass, replace

from torch import Tensor

from lightning_vrld.inverse.likelihood import GaussianLikelihood
from lightning_vrld.sampling.contracts import Subset, per_chain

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
