"""Priors whose denoisers are exact, for checking samplers."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class GaussianMixture:
    """A mixture of Gaussians on flattened inputs. One component makes it a Gaussian.

    Args:
        weights: The components' probabilities (components,).
        means: Their means (components, d).
        covariances: Their covariances (components, d, d).
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor

    @cached_property
    def _spectra(self) -> tuple[Tensor, Tensor]:
        variances, axes = torch.linalg.eigh(self.covariances.double())
        return variances.clamp(min=0).to(self.means), axes.to(self.means)

    def _components(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
        """Return each component's weighted log density (k, n) and score (k, n, d) at x (n, d)."""
        variances, axes = self._spectra
        variances = variances[:, None] + sigma**2
        along = (x - self.means[:, None]) @ axes
        pulled = along / variances
        energy = (along * pulled).sum(-1) + (math.tau * variances).log().sum(-1)
        return self.weights.log()[:, None] - energy / 2, -pulled @ axes.mT

    def log_density(self, x: Tensor) -> Tensor:
        """Return the log density (n,) at points (n, ...)."""
        return self._components(x.flatten(1), 0.0)[0].logsumexp(0)

    def membership(self, x: Tensor) -> Tensor:
        """Return the probability (n, components) that each point came from each component."""
        return self._components(x.flatten(1), 0.0)[0].softmax(0).T

    def score(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        """Return the score at points (n, ...) of the mixture smoothed by noise of level sigma."""
        densities, scores = self._components(x.flatten(1), sigma)
        return (densities.softmax(0)[..., None] * scores).sum(0).view_as(x)

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """Denoise points (n, ...), by Tweedie's formula."""
        return x + sigma**2 * self.score(x, sigma)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw exact samples (count, d)."""
        variances, axes = self._spectra
        chosen = torch.multinomial(self.weights, count, replacement=True, generator=generator)
        noise = self.means.new_empty(count, self.means.shape[1]).normal_(generator=generator)
        every = self.means[:, None] + (noise * variances.sqrt()[:, None]) @ axes.mT
        return every[chosen, torch.arange(count)]

    def posterior(self, matrix: Tensor, y: Tensor, variance: float) -> "GaussianMixture":
        """Condition on y (m,) = matrix (m, d) x + white noise of the given variance."""
        matrix, y = matrix.double(), y.double()
        means, covariances = self.means.double(), self.covariances.double()
        cross = covariances @ matrix.T
        spread = matrix @ cross + variance * torch.eye(len(y)).to(y)
        gain = torch.linalg.solve(spread, cross.mT).mT
        surprise = y - means @ matrix.T
        misfit = (surprise * torch.linalg.solve(spread, surprise[..., None])[..., 0]).sum(-1)
        weights = (self.weights.log() - (misfit + spread.logdet()) / 2).softmax(0)
        parts = (
            weights,
            means + (gain @ surprise[..., None])[..., 0],
            covariances - gain @ cross.mT,
        )
        return GaussianMixture(*(part.to(self.means) for part in parts))
