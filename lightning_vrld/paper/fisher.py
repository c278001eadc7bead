"""Estimate the Fisher information of samples relative to a known density."""

import torch
from torch import Tensor

from lightning_vrld.priors.closed_form import GaussianMixture


def by_kernel(samples: Tensor, target: GaussianMixture, bandwidth: float = 1.0) -> float:
    """Take the samples' (n, d) score from a Gaussian kernel estimate, at 400 of them.

    The kernel widens the samples, so even exact ones stay above zero.
    """
    points = samples[:400]
    closeness = torch.cdist(points, samples).square_().div_(-2 * bandwidth**2).clamp_(min=-60)
    score = (closeness.softmax(1) @ samples - points) / bandwidth**2
    return float((score - target.score(points)).square().sum(1).mean())


def by_mixture(samples: Tensor, target: GaussianMixture) -> float:
    """Fit two Gaussians to samples (n, 2), and integrate over a grid on [-50, 50]^2."""
    fitted = fit_two_gaussians(samples)
    axis = torch.arange(-50, 50.1, 1.0, dtype=samples.dtype)
    grid = torch.cartesian_prod(axis, axis)
    gap = (fitted.score(grid) - target.score(grid)).square().sum(1)
    return float(fitted.log_density(grid).softmax(0) @ gap)


def fit_two_gaussians(samples: Tensor, iterations: int = 10) -> GaussianMixture:
    """Run expectation maximisation on samples (n, d), from a cut along their longest axis."""
    along = (samples - samples.mean(0)) @ torch.linalg.eigh(samples.T.cov())[1][:, -1]
    side = along > (along.max() + along.min()) / 2
    shares = torch.stack([side, ~side]).to(samples)
    ridge = 0.01 * torch.eye(samples.shape[1]).to(samples)  # A lone sample has no covariance.
    for _ in range(iterations):
        counts = shares.sum(1, keepdim=True) + 1e-9
        means = shares @ samples / counts
        centred = samples - means[:, None]
        covariances = (centred * (shares / counts)[..., None]).mT @ centred + ridge
        fitted = GaussianMixture(counts[:, 0] / counts.sum(), means, covariances)
        shares = fitted.membership(samples).T
    return fitted
