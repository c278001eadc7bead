"""The coefficients of each step. The paper's recipe and the fast schedule drive one loop.

With d the denoised image, g the estimated gradient of the likelihood and z fresh noise, a step is

    u <- momentum u + pull (d - x) - step_size g + noise z + echo z_previous
    x <- x + u
"""

import math
from dataclasses import dataclass

from lightning_vrld.errors import require, require_positive


@dataclass(frozen=True)
class Level:
    """One call of the denoiser at `sigma`, and the `steps` that hold its answer fixed.

    `curvature`, if set, is the stiffest likelihood that these steps can follow.
    """

    sigma: float
    pull: float
    step_size: float
    noise: float
    steps: int = 1
    momentum: float = 0.0
    echo: float = 0.0
    curvature: float | None = None

    def followable(self, lag: float) -> float:
        """Return the curvature that is safe with gradients that are `lag` steps old.

        A late force feeds an oscillation, and must stay well below the friction that drains it.
        """
        assert self.curvature is not None
        drained = (1 - self.momentum) / (3 * lag * self.step_size) if lag else math.inf
        return min(self.curvature, drained)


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
        steps: Mini-batch steps at each level. The stiffness that they can follow grows with the
            square of this number.
        sigma_max: The first noise level.
        sigma_min: The last noise level.
        duration: The Langevin time spent at each level, in units of sigma^2.
        friction: The momentum lost over a level.
        stability: The largest product of step size and curvature. The limit is near 4 with
            exact gradients, and less with mini-batches.
        temperature: The prior's. Above 1 the denoiser is told of less noise than there is, which
            widens a learned prior that is too smooth. The likelihood keeps its weight.
    """

    calls: int = 100
    steps: int = 6
    sigma_max: float = 1.0
    sigma_min: float = 0.005
    duration: float = 0.3
    friction: float = 0.5
    stability: float = 1.6
    temperature: float = 1.0

    def __post_init__(self) -> None:
        require_positive("", **vars(self))
        require(self.sigma_min <= self.sigma_max, "sigma_min must not exceed sigma_max.")

    def levels(self) -> list[Level]:
        """Return a level for each denoiser call."""
        damping = min(1, self.friction / self.steps)
        fraction = self.duration * damping / self.steps
        # A little more pull contracts the chains as fast as the noise level falls.
        shrink = math.log(self.sigma_max / self.sigma_min) / self.calls
        pull = fraction * (1 + shrink / self.duration)
        levels = []
        for sigma in geometric(self.sigma_max, self.sigma_min, self.calls):
            step_size = fraction * sigma**2
            # Spreading each draw over two steps makes a Gaussian's variance exact at any stable
            # step size (Leimkuhler and Matthews 2013; Gronbech-Jensen and Farago 2013).
            half = math.sqrt(2 * step_size * damping) / 2
            told, curvature = sigma / math.sqrt(self.temperature), self.stability / step_size
            levels.append(
                Level(told, pull, step_size, half, self.steps, 1 - damping, half, curvature)
            )
        return levels
