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

from lightning_vrld.config import LikelihoodSettings
from lightning_vrld.config.keywords import nest
from lightning_vrld.core import Problem, Scan
from lightning_vrld.errors import DivergenceError, require
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.methods.method import Method
from lightning_vrld.system import ranks
from lightning_vrld.system.seeding import derive_seed
from lightning_vrld.uncertainty.summary import psnr

log = logging.getLogger(__name__)

TIE = 0.05
"""Trials within so many dB of the best are tied, and the shortest of them is chosen."""
GAIN = 0.01
"""A run must gain so many dB to count as still improving."""

OPTIONS = "model.options."
STEPS, STEP_SIZE = f"{OPTIONS}steps", f"{OPTIONS}step_size"
BETA, VARIANCE = "model.likelihood.beta", "model.likelihood.variance"
VARIANCE_REACH = 10

Row = dict[str, Any]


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
    normalise: Callable[[Scan, LikelihoodSettings], Problem]
    pairs: bool = False

    def space(self) -> tuple[dict[str, float], dict[str, Any]]:
        """Return the config's own values, and the range of each, by option name."""
        require(self.method.reach, f"model.method {self.name} has nothing to tune.")
        start = {OPTIONS + key: getattr(self.method, key) for key in self.method.reach}
        reach = {OPTIONS + key: factor for key, factor in self.method.reach.items()}
        if self.method.tunes_variance and self.likelihood.variance:
            start[VARIANCE], reach[VARIANCE] = self.likelihood.variance, VARIANCE_REACH
        ranges = {k: FloatDistribution(start[k] / f, start[k] * f, True) for k, f in reach.items()}
        if self.method.estimates and self.likelihood.estimator.endswith("vrld"):
            start[BETA] = self.likelihood.beta
            ranges[BETA] = FloatDistribution(0, max(0.99, start[BETA]))
        return start, ranges

    def options(self, point: Mapping[str, float]) -> dict[str, float]:
        """Return the option values at a point of the space.

        The stable step grows with the variance, so the space holds the step at the config's
        variance. Otherwise most of it would diverge or crawl.
        """
        start, _ = self.space()
        values = start | dict(point)
        if VARIANCE in values:
            values[STEP_SIZE] *= values[VARIANCE] / start[VARIANCE]
        return values

    def __call__(self, values: Mapping[str, float]) -> tuple[float, int]:
        """Return the best PSNR, and the level at which it was reached."""
        model = nest(dict(values))["model"]
        method = replace(self.method, **model["options"])  # type: ignore[type-var]
        likelihood = replace(self.likelihood, **model.get("likelihood", {}))
        looks = _looks(method)
        curves = [self._curve(method, likelihood, scan, looks) for scan in self.scans]
        best, best_level, settled = -math.inf, 0, method.settled()
        for level in looks:  # Slices run in step, so all can stop together.
            score = _mean_of_next(curves)
            if score > best + GAIN:
                best, best_level = score, level
            elif level > settled and has_converged(best_level, level):
                break
        return best, best_level

    def _curve(
        self, method: Method, likelihood: LikelihoodSettings, scan: Scan, looks: Sequence[int]
    ) -> Iterator[float]:
        assert scan.target is not None
        problem = self.normalise(scan, likelihood)
        for group in run_groups(method, problem, range(self.chains), self.chains, pairs=self.pairs):
            if group.chains.level in looks:
                mean = scan.images(problem, group.chains.position).mean(0).cpu()
                yield psnr(mean, scan.target)


def _looks(method: Method) -> list[int]:
    """Return the levels at which a run is scored. Each lies up to a tenth beyond the last."""
    levels = [1 if method.stops_anywhere else method.length]
    while levels[-1] < method.length:
        levels.append(min(levels[-1] + max(1, levels[-1] // 10), method.length))
    return levels


def has_converged(best_level: int, level: int) -> bool:
    """Say whether a run has gone on for long enough since its best to show that it is done."""
    return level >= best_level + max(50, best_level // 4)


def chosen(rows: Sequence[Row]) -> Row:
    """Return the shortest of the trials that tie with the best, and of those the best."""
    scored = [row for row in rows if row["psnr"] is not None]
    require(scored, "Every trial diverged. Raise --trials, or lower the step in the config.")
    least = max(row["psnr"] for row in scored) - TIE
    tied = [row for row in scored if row["psnr"] >= least]
    return min(tied, key=lambda row: (row.get(STEPS, 0), -row["psnr"]))


def _mean_of_next(curves: Sequence[Iterator[float]]) -> float:
    """Pool the next score of every rank's curves. If any has diverged, all ranks raise."""
    try:
        scores = [next(curve) for curve in curves]
    except DivergenceError:
        scores = [math.nan]
    if math.isnan(mean := fmean(ranks.pooled(scores))):
        raise DivergenceError("The chains of a trial diverged.")
    return mean


def search(objective: Objective, storage: Path, trials: int, seed: int) -> list[Row]:
    """Bring the stored study up to so many trials, and return a row for each.

    The first trial takes the config's own values. One that diverges is pruned, and has no PSNR.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    start, ranges = objective.space()
    study = _open_study(storage)
    for number in range(len(study.trials), trials):
        # A trial is stored only when it is over, and its proposal depends only on those before.
        # So a killed search goes on exactly as an unbroken one would.
        point = _propose(study, ranges, derive_seed(seed, number) % 2**32) if number else start
        values = objective.options(point)
        outcome: dict[str, Any] = {"state": TrialState.PRUNED}
        try:
            score, level = objective(values)
            stop = {STEPS: level} if objective.method.stops_anywhere else {}
            outcome = {"value": score, "user_attrs": stop}
            log.info("Trial %d of %d: %.2f dB with %s", number + 1, trials, score, values | stop)
        except DivergenceError:
            log.info("Trial %d of %d: diverged with %s", number + 1, trials, values)
        study.add_trial(optuna.trial.create_trial(params=point, distributions=ranges, **outcome))
    return [
        {"trial": t.number, "psnr": t.value, **objective.options(t.params), **t.user_attrs}
        for t in study.trials
    ]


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
