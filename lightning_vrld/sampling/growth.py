"""Find the largest step that is stable, by running the recursion itself.

Subsets that disagree shake the chains, and momentum can build that up, as a swing is pumped. No
bound from the subsets' curvatures is both safe and tight. But without noise and data, and with the
denoised image held at zero, a level is a linear recursion, so its growth can be measured.
"""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from lightning_vrld.errors import DivergenceError
from lightning_vrld.sampling.contracts import Likelihood
from lightning_vrld.sampling.draws import Draws, partition
from lightning_vrld.sampling.estimators import Estimator
from lightning_vrld.sampling.langevin import Chains, langevin
from lightning_vrld.sampling.schedules import Level

MARGIN = 0.85
"""The share of the exact gradient's limit that is used, as curvature is measured from below."""
RUNG = 0.6
"""The ratio of each step that is tried to the one before."""
RUNGS = 20


def safe_stability(
    likelihood: Likelihood, estimator: Estimator, level: Level, start: Tensor, most: float
) -> float:
    """Return the largest product of step size and curvature, up to `most`, at which errors fade.

    They must fade at least half as fast as they would with no likelihood. Closer to the edge,
    chains stay finite but are too hot.

    Args:
        likelihood: One with no data and no noise, so that its tempering alone sets its weight.
        estimator: The estimator that will run, with its batch size.
        level: Any level of the schedule. All have the same recursion.
        start: A random image (1, ...), which holds some of every way to grow.
        most: The first product to try.
    """
    stability = min(most, exact_limit(level))
    subsets = partition(likelihood.blocks, estimator.batch_size)
    if len(subsets) == 1 and not estimator.lag:
        return stability  # The gradient is exact, and so is that limit.
    # Long enough for the stable majority to die away, and for every subset to come up.
    rate = _free_decay(level)
    window = min(max(math.ceil(4 / rate), len(subsets)), 200)
    for _ in range(RUNGS):
        quiet = replace(
            level, noise=0.0, noise_carry_over=0.0, steps=window, scatter=None, velocity_scale=1.0
        )
        quiet = replace(quiet, curvature=stability / level.step_size)
        if _fades(likelihood, estimator, quiet, start, math.exp(-rate * window / 2)):
            return stability
        stability *= RUNG
    raise DivergenceError(
        "No step is stable with this estimator. Raise batch_size, or lower beta, in "
        "model.likelihood."
    )


def exact_limit(level: Level) -> float:
    """Return the largest safe product of step size and curvature, were the gradient exact."""
    limit = MARGIN * (2 + 2 * level.momentum - level.prior_weight)
    if limit <= 0:
        raise DivergenceError(
            "The prior's pull alone is unstable. Raise steps, or lower duration, in model.options."
        )
    return limit


def _free_decay(level: Level) -> float:
    """Return the rate at which a step drains energy where the likelihood is flat."""
    roots = np.roots([1, level.prior_weight - 1 - level.momentum, level.momentum])
    return -2 * math.log(max(float(np.abs(roots).max()), 0.5))


def _fades(
    likelihood: Likelihood, estimator: Estimator, level: Level, start: Tensor, factor: float
) -> bool:
    """Say whether energy falls by `factor` over each of three levels, after one to settle."""
    states = langevin(
        Chains(start),
        [level] * 4,
        likelihood=likelihood,
        estimator=estimator,
        draws=Draws("spaced", 0),
        generators=[],
        denoiser=lambda x, _: 0 * x,
    )
    # The start's energy, were all of it in the stiffest direction, is a bound for the first level.
    assert level.curvature is not None
    last = (
        (level.prior_weight + level.curvature * level.step_size)
        * float(start.square().sum())
        / factor
    )
    try:
        for chains in states:
            energy = level.prior_weight * chains.position.double().square().sum()
            if chains.velocity is not None:
                energy += chains.velocity.double().square().sum()
            if not float(energy) <= factor * last:
                return False
            last = float(energy)
    except DivergenceError:
        return False
    return True
