"""Sample a double well from noisy gradients, with SL-VRLD."""

import torch

from lightning_vrld.sampling import SLVRLD, sample_density


def gradient(x: torch.Tensor, batch_size: int, generator: torch.Generator) -> torch.Tensor:
    """Estimate the gradient of f(x) = (x^2 - 1)^2 from draws with noise of level 20."""
    return 4 * x * (x**2 - 1) + 20 / batch_size**0.5 * torch.randn(x.shape, generator=generator)


estimator = SLVRLD(batch_size=1, beta=0.999, first_batch_size=2000)
samples = sample_density(gradient, torch.zeros(4000, 1), estimator, step_sizes=[0.01] * 300)
print(f"mean square {samples.square().mean():.2f}")
