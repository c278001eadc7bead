"""Search for the options that give a method its best PSNR, with Optuna."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import optuna
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState
from sqlalchemy import URL

from lightning_vrld import ranks
from lightning_vrld.errors import DivergenceError, require
from lightning_vrld.evaluation.metrics import psnr
from lightning_vrld.inverse import Problem, Scan
from lightning_vrld.methods.groups import run_groups
from lightning_vrld.methods.method import Method
from lightning_vrld.methods.options import LikelihoodSettings
from lightning_vrld.seeding import derive_seed

log = logging.getLogger(__name__)

LOOKS = 20
PATIENCE = 2

BETA = "model.likelihood.beta"


@dataclass(frozen=True)
class Objective:
    """The mean PSNR over scans of a method's chain mean, as a function of option values.

    Ranks that are in step each give their own scans.
    """

    name: str
    method: Method
    likelihood: LikelihoodSettings
    chains: int
    scans: Sequence[Scan]
    pose: Callable[[Scan, LikelihoodSettings], Problem]
    pairs: bool = False

    def space(self) -> tuple[dict[str, float], dict[str, Any]]:
        """Return the config's own values, and the range of each, by option name."""
        require(self.method.reach, f"model.method {self.name} has nothing to tune.")
        start, ranges = {}, {}
        for key, factor in self.method.reach.items():
            value = start[f"model.options.{key}"] = getattr(self.method, key)
            ranges[f"model.options.{key}"] = FloatDistribution(value / factor, value * factor, True)
        if self.method.estimates and self.likelihood.estimator.endswith("vrld"):
            start[BETA] = self.likelihood.beta
            ranges[BETA] = FloatDistribution(0, max(0.99, start[BETA]))
        return start, ranges

    def __call__(self, values: Mapping[str, float]) -> tuple[float, int]:
        """Return the best PSNR, and the level at which it was reached."""
        options = {k.removeprefix("model.options."): v for k, v in values.items() if k != BETA}
        method = replace(self.method, **options)  # type: ignore[type-var]
        likelihood = replace(self.likelihood, beta=values.get(BETA, self.likelihood.beta))
        stride = max(1, method.length // LOOKS) if method.stops_anywhere else method.length
        curves = [self._curve(method, likelihood, scan, stride) for scan in self.scans]
        best, best_level = -float("inf"), 0
        # Slices run in step, so all can stop together.
        for level in (*range(stride, method.length, stride), method.length):
            score = _mean_of_next(curves)
            if score > best:
                best, best_level = score, level
            elif level >= best_level + PATIENCE * stride and level > method.settled():
                break
        return best, best_level

    def _curve(
        self, method: Method, likelihood: LikelihoodSettings, scan: Scan, stride: int
    ) -> Iterator[float]:
        assert scan.target is not None
        problem = self.pose(scan, likelihood)
        for group in run_groups(method, problem, range(self.chains), self.chains, pairs=self.pairs):
            if (level := group.chains.level) % stride == 0 or level == method.length:
                mean = scan.images(problem, group.chains.position).mean(0).cpu()
                yield psnr(mean, scan.target)


def _mean_of_next(curves: Sequence[Iterator[float]]) -> float:
    """Pool the next score of every rank's curves. If any has diverged, all ranks raise."""
    try:
        own = [next(curve) for curve in curves]
    except DivergenceError:
        own = [math.nan]
    if math.isnan(mean := fmean(ranks.pooled(own))):
        raise DivergenceError("The chains of a trial diverged.")
    return mean


def search(objective: Objective, storage: Path, trials: int, seed: int) -> list[dict[str, Any]]:
    """Bring the stored study up to so many trials, and return a row for each.

    The first trial takes the config's own values. One that diverges is pruned, and has no PSNR.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    start, ranges = objective.space()
    study = _open_study(storage)
    for number in range(len(study.trials), trials):
        # A trial is stored only when it is over, and its proposal depends only on those before.
        # So a killed search goes on exactly as an unbroken one would.
        values = _propose(study, ranges, derive_seed(seed, number) % 2**32) if number else start
        outcome: dict[str, Any] = {"state": TrialState.PRUNED}
        try:
            score, level = objective(values)
            stop = {"model.options.steps": level} if objective.method.stops_anywhere else {}
            outcome = {"value": score, "user_attrs": stop}
            log.info("Trial %d of %d: %.2f dB with %s", number + 1, trials, score, values | stop)
        except DivergenceError:
            log.info("Trial %d of %d: diverged with %s", number + 1, trials, values)
        study.add_trial(optuna.trial.create_trial(params=values, distributions=ranges, **outcome))
    return [{"trial": t.number, "psnr": t.value, **t.params, **t.user_attrs} for t in study.trials]


def _open_study(storage: Path) -> optuna.Study:
    """Open the stored study on the first rank, and a copy in memory on any other."""
    is_first = ranks.place()[0] == 0
    # The folder's lock keeps other runs out, and SQLite's own fail on some file systems.
    options = {"uri": "true", "nolock": "1"}
    url = URL.create("sqlite", database=storage.absolute().as_uri(), query=options)
    study = optuna.create_study(
        storage=url.render_as_string() if is_first else None,
        study_name="tune",
        direction="maximize",
        load_if_exists=True,
    )
    done = ranks.pooled(study.trials)
    if not is_first:
        study.add_trials(done)
    return study


def _propose(study: optuna.Study, ranges: dict[str, Any], seed: int) -> dict[str, float]:
    sampler = optuna.samplers.TPESampler(n_startup_trials=3, seed=seed)
    copy = optuna.create_study(direction="maximize", sampler=sampler)
    copy.add_trials(study.trials)
    return copy.ask(ranges).params
