"""Sample a posterior from Python, with any linear physics and any denoiser."""

from collections import deque
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_vrld.core import GaussianLikelihood, Problem
from lightning_vrld.core.operator import Operator
from lightning_vrld.core.solvers import conjugate_gradient
from lightning_vrld.errors import require, require_positive
from lightning_vrld.methods.annealed import Fast
from lightning_vrld.methods.normalising import within_support
from lightning_vrld.sampling.contracts import Denoiser, Subset
from lightning_vrld.sampling.draws import Draws, chain_generators
from lightning_vrld.sampling.estimators import SGLD
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.system.seeding import generator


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

    def support(self) -> Tensor:
        """Mark the pixels that can hold anything: not those where all coil maps are zero."""
        maps = getattr(self.physics, "coil_maps", None)
        if isinstance(maps, Tensor) and maps.shape[2:] == self.shape[1:]:
            return (maps[0] != 0).any(0)
        return torch.ones((), dtype=torch.bool, device=self.device)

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


def sample_posterior(
    physics: Any,
    y: Any,
    denoiser: Denoiser,
    noise_std: float,
    chains: int = 8,
    seed: int = 0,
    *,
    calls: int = 100,
    steps: int = 12,
    sigma_max: float | None = None,
    sigma_min: float | None = None,
    temperature: float = 1.0,
    pairs: bool = False,
) -> Tensor:
    """Draw samples (chains, C, H, W) of x, given y = A x + noise, with the fast schedule.

    Nothing is rescaled: the images, the data and the denoiser share the caller's units.

    Args:
        physics: A deepinv linear physics, or anything with its `A` and `A_adjoint`.
        y: One measurement, with a batch axis of 1.
        denoiser: `denoiser(x, sigma)` returns the clean estimate of a batch of images.
        noise_std: The noise level of each real component of y.
        chains: The number of samples.
        seed: Seeds the chains.
        calls: Denoiser calls: one for each noise level, and two that choose `sigma_max`.
        steps: Gradient steps between calls.
        sigma_max: The first noise level. Unset: found from the data and the denoiser.
        sigma_min: The last noise level, which stays in the samples. Unset: the noise level as seen
            in the image, kept between 1/2000 and 1/200 of a least-squares image's peak.
        temperature: Above 1, widens a learned prior that is too smooth.
        pairs: Give samples 2k and 2k + 1 opposite noise. Their mean is then closer to the
            posterior's, but they are not independent.
    """
    require_positive("", noise_std=noise_std, chains=chains)
    # Some physics take their adjoint by autograd, which inference mode would switch off.
    with torch.inference_mode(False), torch.no_grad():
        operator = DeepinvOperator(physics, y)
        data = operator.flat(y)
        require(data.isfinite().all(), "y holds NaN or infinite values.")
        guess = conjugate_gradient(
            lambda x: operator.normal(x, operator.everything), operator.adjoint(data), steps=3
        )
        noise = noise_std / operator.norm() ** 0.5
        support = operator.support()
        peak = max(float(guess.abs().max()), 4 * noise)
        if sigma_max is None:
            require(calls > 2, "calls must be above 2, unless sigma_max is set.")
            (guess, sigma_max), calls = _beginning(denoiser, guess, peak, seed), calls - 2
        if sigma_min is None:
            sigma_min = min(max(noise, peak / 2000), peak / 200, sigma_max)
        # More friction than the presets have: chains that coast misjudge the weights of modes.
        method = Fast(calls, steps, sigma_max, sigma_min, friction=3, temperature=temperature)
        likelihood = GaussianLikelihood(operator, data[0], noise_std**2)
        within = partial(within_support, support, guess.new_zeros(()), denoiser)
        problem = Problem(likelihood, within, guess[0], SGLD(1), Draws("spaced", seed))
        generators = chain_generators(seed, range(chains), pairs, operator.device)
        start = Chains(method.start(problem, generators))
        return deque(method.run(problem, start, generators), maxlen=1)[0].position * support


def _beginning(denoiser: Denoiser, guess: Tensor, peak: float, seed: int) -> tuple[Tensor, float]:
    """Return the prior's mean, and a noise level at which chains can cross between its modes.

    A prior's denoiser gives bounded images however loud the noise. A filter, or a network past its
    range, passes noise on, and chains would never shed it. It starts at the guess and its peak.
    """
    random = generator(seed, 0, 0, device=guess.device)
    noise = torch.randn(2, *guess.shape[1:], generator=random, device=guess.device).to(guess)
    noise = torch.cat([noise, -noise])  # So that it cancels in the mean.
    near, far = (denoiser(guess + level * noise, level) for level in (8 * peak, 32 * peak))
    if not far.abs().max() < 2 * max(peak, float(near.abs().max())):
        return guess, peak
    images = torch.cat([guess, near, far]).flatten(1)
    reach = min(32 * float(images.abs().max()), 8 * float(images.norm(dim=1).max()))
    return far.mean(0, keepdim=True), max(4 * peak, reach)
