"""The coefficients of each step. The paper's recipe and the fast schedule drive one loop.

With d the denoised image, g the estimated gradient of the likelihood and z fresh noise, a step is

    u <- momentum u + prior_weight (d - x) - step_size g + noise z + noise_carry_over z_previous
    x <- x + u
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from lightning_vrld.errors import require, require_positive


@dataclass(frozen=True)
class Level:
    """One call of the denoiser at `sigma`, and the `steps` that hold its answer fixed.

    Args:
        sigma: The noise level that the denoiser is told.
        prior_weight: The weight of the way to the denoised image.
        step_size: The weight of the likelihood's gradient.
        noise: The weight of a step's own noise.
        steps: The number of steps.
        momentum: The share of a move that the next step repeats.
        noise_carry_over: The weight of the last step's noise.
        curvature: If set, the stiffest likelihood that these steps can follow.
        scatter: If set, the most that the subsets' curvatures may differ.
        extrapolation: The denoised image moves on by this share of its change since the last level.
        velocity_scale: The share of the last level's velocity that is kept.
    """

    sigma: float
    prior_weight: float
    step_size: float
    noise: float
    steps: int = 1
    momentum: float = 0.0
    noise_carry_over: float = 0.0
    curvature: float | None = None
    scatter: float | None = None
    extrapolation: float = 0.0
    velocity_scale: float = 1.0


def euler_level(step_size: float, sigma: float = 1.0, prior_weight: float = 1.0) -> Level:
    """Return one plain Langevin step, with the score at `sigma` weighted by `prior_weight`."""
    return Level(sigma, step_size * prior_weight / sigma**2, step_size, math.sqrt(2 * step_size))


def geometric(first: float, last: float, count: int) -> list[float]:
    """Return `count` values from `first` to `last` with a constant ratio."""
    return [last * (first / last) ** (k / max(1, count - 1)) for k in reversed(range(count))]


@dataclass(frozen=True)
class PaperSchedule:
    """Weighted annealing with one denoiser call a step and a fixed step size.

    Args:
        step_size: The step, found by search for each scan setting.
        steps: The number of steps.
        sigma_max: The first noise level.
        sigma_min: The level at which annealing stops.
        decay: The ratio of one level to the one before.
        alpha: The prior's weight is max(alpha sigma^2, 1).
    """

    step_size: float = 5e-6
    steps: int = 5000
    sigma_max: float = 348.0
    sigma_min: float = 0.01
    decay: float = 0.99
    alpha: float = 1e4

    def __post_init__(self) -> None:
        require_positive("", **vars(self))
        require(self.decay <= 1, f"decay must be at most 1, not {self.decay}.")

    def levels(self) -> list[Level]:
        """Return a level for each step."""
        sigmas = (max(self.sigma_max * self.decay**k, self.sigma_min) for k in range(self.steps))
        return [euler_level(self.step_size, s, max(self.alpha * s**2, 1)) for s in sigmas]


@dataclass(frozen=True)
class FastSchedule:
    """Annealing with one denoiser call a level, and cheap accelerated steps between calls.

    The step is a fixed fraction of sigma^2, and the likelihood is tempered for as long as that
    step would be unstable. So nothing here depends on the scan.

    Args:
        calls: The number of noise levels, and so of denoiser calls.
        steps: Steps at each level. The curvature that they can follow grows with the square of
            this number.
        sigma_max: The first noise level.
        sigma_min: The last noise level.
        duration: The Langevin time spent at each level, in units of sigma^2.
        friction: The momentum lost over a level.
        stability: The largest product of step size and curvature. The limit is near 4 with
            exact gradients, and less with mini-batches.
        temperature: The prior's. Above 1 the denoiser is told of less noise than there is, which
            widens a learned prior that is too smooth. The likelihood keeps its weight.
    """

    calls: int = 32
    steps: int = 8
    sigma_max: float = 0.5
    sigma_min: float = 0.005
    duration: float = 1.2
    friction: float = 1.5
    stability: float = 4.0
    temperature: float = 1.0

    def __post_init__(self) -> None:
        require_positive("", **vars(self))
        require(self.sigma_min <= self.sigma_max, "sigma_min must not exceed sigma_max.")

    @classmethod
    def paced(cls, **options: Any) -> Self:
        """Build a schedule whose `steps`, `duration` and `friction`, if not given, suit `calls`.

        With fewer calls the noise level falls further at each, and chains that are not given longer
        to follow it end too hot. With more, shorter levels leave steps for a stiffer likelihood.
        """
        fewer = cls.calls / cls(**options).calls
        pace = {
            "steps": round(cls.steps * min(max(fewer, 1), 4)),
            "duration": round(cls.duration * fewer**0.75, 3),
            "friction": round(cls.friction * fewer**0.3, 3),
        }
        return cls(**pace | options)

    def warmed(self, temperature: float) -> float:
        """Return the temperature at which to sample a learned prior that stores this one.

        The more closely chains follow a network, the more they take on its excess smoothness.
        """
        fewer = min(FastSchedule.calls / self.calls, 4)
        return round(temperature * (1.24 - 0.2 * math.sqrt(fewer)), 3)

    def levels(self) -> list[Level]:
        """Return a level for each denoiser call."""
        fall = (self.sigma_min / self.sigma_max) ** (1 / max(1, self.calls - 1))
        # A denoised image that is held for long lags behind the chains, and leaves them too cold.
        # Looking ahead, as Adams-Bashforth rules do, cancels that lag. The share is fitted to give
        # Gaussian posteriors their variance, and is larger where chains coast.
        share = min(max(0.275 + 0.032 * self.duration / self.friction, 0.36), 0.52)
        return [
            replace(level, extrapolation=share * fall, velocity_scale=fall) for level in self.held()
        ]

    def held(self) -> list[Level]:
        """Return the levels as they would be with each denoised image held as it is."""
        damping = min(1, self.friction / self.steps)
        fraction = self.duration * damping / self.steps
        # A little more pull contracts the chains as fast as the noise level falls.
        shrink = math.log(self.sigma_max / self.sigma_min) / self.calls
        prior_weight = fraction * (1 + shrink / self.duration)
        levels = []
        for sigma in geometric(self.sigma_max, self.sigma_min, self.calls):
            step_size = fraction * sigma**2
            # Spreading each draw over two steps makes a Gaussian's variance exact at any stable
            # step size (Leimkuhler and Matthews 2013; Gronbech-Jensen and Farago 2013).
            half = math.sqrt(2 * step_size * damping) / 2
            told, curvature = sigma / math.sqrt(self.temperature), self.stability / step_size
            levels.append(
                Level(told, prior_weight, step_size, half, self.steps, 1 - damping, half, curvature)
            )
        return levels
