"""The settings under which the theorems of Sahin et al. 2026 hold.

Throughout, `lipschitz` is the constant L of the potential's gradient, which with a learned prior
is the likelihood's plus the prior's. `noise` is the sigma of E|draw - gradient|^2 <= sigma^2.
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from lightning_vrld.errors import require, require_positive
from lightning_vrld.sampling.contracts import Likelihood
from lightning_vrld.sampling.draws import Draws
from lightning_vrld.sampling.estimators import MLVRLD, SGLD, SLVRLD, Estimate, Estimator


@dataclass(frozen=True)
class Plan:
    """An estimator and its step sizes, as `sample_density` takes them."""

    estimator: Estimator
    step_sizes: list[float]


def step_size_bound(estimator: Estimator, lipschitz: float, learned_prior: bool = False) -> float:
    """Return the largest step size that the estimator's theorem allows."""
    if isinstance(estimator, SGLD):
        return 1 / (14 * lipschitz)
    kept = (1 - estimator.p) * estimator.beta
    if isinstance(estimator, MLVRLD):
        phi = 1 + 4 * kept * estimator.beta / (1 - kept) ** 2
    else:
        phi = 1 + 2 * (1 - estimator.p) / (1 - kept)
    return 1 / (lipschitz * math.sqrt((52 if learned_prior else 27) * phi))


def plan_sgld(steps: int, dimension: int, lipschitz: float, noise: float, kl: float) -> Plan:
    """Return SGLD's settings, whose batch grows with the run. `kl` is that of the start."""
    require_positive("", steps=steps, dimension=dimension, lipschitz=lipschitz, kl=kl)
    step_size = math.sqrt(kl / (dimension * steps)) / (2 * lipschitz)
    return Plan(SGLD(max(1, math.ceil(noise**2 * math.sqrt(steps)))), [step_size] * steps)


def plan_ml_vrld(steps: int, dimension: int, lipschitz: float, noise: float) -> Plan:
    """Return ML-VRLD's settings for a run of so many steps."""
    require_positive("", steps=steps, dimension=dimension, lipschitz=lipschitz)
    sigma = max(noise, 1)
    step_size = math.sqrt(dimension / lipschitz) / (sigma * steps**0.75)
    p = math.sqrt(lipschitz * dimension) / (sigma * steps**0.25)
    return Plan(_with_refresh(MLVRLD, p), [step_size] * steps)


def plan_sl_vrld(steps: int, dimension: int, lipschitz: float, noise: float) -> Plan:
    """Return SL-VRLD's settings for a run of so many steps."""
    require_positive("", steps=steps, dimension=dimension, lipschitz=lipschitz)
    sigma = max(noise, 1)
    step_size = (dimension / (sigma * steps * lipschitz) ** 2) ** (1 / 3)
    p = ((dimension * lipschitz) ** 2 / (sigma**4 * steps)) ** (1 / 3)
    return Plan(_with_refresh(SLVRLD, p), [step_size] * steps)


def plan_decaying(kind: type[Estimator], steps: int, step_size: float, p: float) -> Plan:
    """Return the weak-convergence schedule: at step k, step_size / k^1.5 and p / sqrt(k).

    These steps sum to under 2.62 `step_size`, so a chain need not forget its start.
    """
    require(kind in _DECAYING, "The decaying schedule is for MLVRLD and SLVRLD.")
    sizes = [step_size / k**1.5 for k in range(1, steps + 1)]
    return Plan(_with_refresh(_DECAYING[kind], p), sizes)


def _with_refresh(kind: type[Estimator], p: float) -> Estimator:
    """Tie beta and the large batch to p, so that a step costs O(1) gradients on average."""
    require(0 < p <= 1, f"These settings give p = {p:.3g}, outside (0, 1]. Take more steps.")
    return kind(batch_size=1, beta=1 - p, p=p, large_batch_size=math.ceil(1 / p))


class _Decaying(Estimator):
    def __call__(
        self, likelihood: Likelihood, x: Tensor, last: Estimate | None, draws: Draws, step: int
    ) -> Estimate:
        p = self.p / math.sqrt(step + 1)
        now = replace(self, p=p, beta=1 - p, large_batch_size=math.ceil(1 / p))
        return Estimator.__call__(now, likelihood, x, last, draws, step)


class _DecayingMLVRLD(_Decaying, MLVRLD): ...


class _DecayingSLVRLD(_Decaying, SLVRLD): ...


_DECAYING: dict[type[Estimator], type[Estimator]] = {
    MLVRLD: _DecayingMLVRLD,
    SLVRLD: _DecayingSLVRLD,
}
