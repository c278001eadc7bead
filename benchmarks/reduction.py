"""Where variance reduction pays: each estimator at its best step, at equal operator work."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import PRIORS, first_slices, preset, sample
from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.config import LikelihoodSettings
from lightning_vrld.core import Operator, Problem, Scan
from lightning_vrld.errors import DivergenceError
from lightning_vrld.methods.annealed import Fast
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.report.figures import save_figure
from lightning_vrld.report.tables import markdown
from lightning_vrld.sampling.growth import exact_limit
from lightning_vrld.uncertainty.summary import psnr

SIZE, VALIDATION, TEST, UNSEARCHED = 128, 2, 6, 4
SCANS = {"mri": "MRI, 8x radial, 11 virtual coils", "ct": "CT, 180 views"}
BATCHES = {"mri": (1, 2, 4), "ct": (1, 3, 6, 15)}
ORDERS = {"random": "--", "spaced": "-"}
ESTIMATORS = {"sgld": "SGLD", "ml_vrld": "ML-VRLD", "sl_vrld": "SL-VRLD"}
FORMS = {
    "sgld": [(0.0, 0.0)],
    "ml_vrld": [(0.1, 0.0), (0.5, 0.0), (1.0, 1.0)],
    "sl_vrld": [(0.5, 0.0), (0.95, 0.0), (1.0, 1.0), (1.0, 0.3)],
}
"""Each estimator's values of beta, and of p as a multiple of the batch's share of the blocks."""
RUNG, RUNGS = 0.8, 40


@dataclass(frozen=True)
class Unmeasured(Fast):
    """The fast schedule at a step that is given, as a share of an exact gradient's largest."""

    def safe_stability(self, problem: Problem) -> float:
        """Take `stability` as that share."""
        return self.stability * exact_limit(self.held()[0])


@dataclass(frozen=True)
class Point:
    """The best setting on the validation slices, and its PSNR and work on each test slice."""

    settings: LikelihoodSettings
    step: float
    scores: Sequence[float]
    work: Sequence[float]


def usual_work(operator: Operator) -> float:
    """Return the block gradients that a level takes by default."""
    return Fast.steps * operator.blocks / math.ceil(operator.blocks / operator.batch_size())


def attempt(
    model: PosteriorSamplingModule, scan: Scan, settings: LikelihoodSettings, step: float
) -> tuple[float, float]:
    """Return a pair's PSNR, and its block gradients as a share of the default's."""
    assert scan.target is not None
    problem = model.normalise(scan, settings)
    operator, blocks = problem.likelihood.operator, problem.likelihood.blocks
    small = blocks / len(problem.subsets) if settings.order == "spaced" else settings.batch_size
    small *= (settings.estimator, settings.beta) != ("ml_vrld", 1)  # That form keeps its estimate.
    steps = round(usual_work(operator) / (settings.p * blocks + (1 - settings.p) * small))
    method = Unmeasured(**vars(model.method) | {"steps": steps, "stability": step})
    try:
        (last,) = deque(run_groups(method, problem, range(2), 2, pairs=True), maxlen=1)
    except DivergenceError:
        return -math.inf, 0
    work = last.chains.block_evaluations / method.calls / usual_work(operator)
    return psnr(scan.images(problem, last.chains.position).mean(0), scan.target), work


def climb(height: Callable[[int], float], rung: int) -> int:
    """Return the rung of the ladder of steps at which neither neighbour is better."""
    while height(rung) == -math.inf and rung < RUNGS:
        rung += 1
    for way in (1, -1):
        while rung + way >= 0 and height(rung + way) > height(rung):
            rung += way
    return rung


def points_of(
    model: PosteriorSamplingModule, scan: str, validation: Sequence[Scan], test: Sequence[Scan]
) -> Iterator[Point]:
    """Yield each estimator's best form and step, for each batch size and order."""

    @cache
    def height(settings: LikelihoodSettings, rung: int) -> float:
        scores = []
        for own in validation:
            scores.append(attempt(model, own, settings, RUNG**rung)[0])
            if scores[-1] == -math.inf:
                break
        return fmean(scores)

    def tested(own: Scan, settings: LikelihoodSettings, step: float) -> tuple[float, float]:
        first = attempt(model, own, settings, step)  # If it diverges, do as `predict` does.
        return first if first[0] > -math.inf else attempt(model, own, settings, step / 2)

    blocks, start = model.normalise(test[0]).likelihood.blocks, 12
    for batch in BATCHES[scan]:
        for order in ORDERS:
            for name, forms in FORMS.items():
                choices = [
                    LikelihoodSettings(name, batch, beta, p * batch / blocks, order=order)
                    for beta, p in forms
                ]
                rungs = {own: climb(partial(height, own), start) for own in choices}
                best, rung = max(rungs.items(), key=lambda choice: height(*choice))
                start = rung if name == "sgld" else start
                runs = [tested(own, best, RUNG**rung) for own in test]
                tried = [(own.beta, own.p, n, round(height(own, n), 2)) for own, n in rungs.items()]
                print(f"{scan}, {batch} {order}, {name}: beta, p, rung, PSNR {tried}", flush=True)
                yield Point(best, RUNG**rung, *zip(*runs, strict=True))


def row(point: Point, plain: Point) -> list[Any]:
    """Set a point against SGLD with the same subsets, slice by slice."""
    gains = [own - other for own, other in zip(point.scores, plain.scores, strict=True)]
    error = stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else math.nan
    gain = "" if point is plain else f"{fmean(gains):+.2f} ± {error:.2f}"
    own = point.settings
    setting = [own.batch_size, own.order, ESTIMATORS[own.estimator], own.beta, own.p, point.step]
    return [*setting, fmean(point.work), f"{fmean(point.scores):.2f}", gain]


def unsearched(data: Path | None) -> str:
    """Set the map's best MRI batches beside the default, at the step that `predict` measures."""
    model = preset("mri.yaml")
    tasks = first_slices(data and data / PRIORS["mri"] / "val", "mri", SIZE)[:UNSEARCHED]
    scans = [task.scan() for task in tasks]

    def score(scan: Scan, batch: int | None) -> float:
        problem = model.normalise(scan, LikelihoodSettings(batch_size=batch))
        steps = Fast.steps * len(problem.subsets)  # The default takes all 11 coils a step.
        images, _ = sample(model, scan, options={"steps": steps}, batch_size=batch)
        return psnr(images.mean(0), scan.target)

    batches = (None, *BATCHES["mri"][1:])
    rows = [[b or "default", f"{fmean(score(own, b) for own in scans):.2f}"] for b in batches]
    return markdown(["Coils a step, at equal work", "Validation PSNR, dB"], rows)


def run(data: Path | None, output: Path) -> str:
    """Tune on two validation people, and score on six test people."""
    rows, figure = [], Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (scan, title) in zip(figure.subplots(1, 2), SCANS.items(), strict=True):
        validation, test = (
            [t.scan() for t in first_slices(data and data / PRIORS[scan] / part, scan, SIZE)[:n]]
            for part, n in (("val", VALIDATION), ("test", TEST))
        )
        model = preset(f"{scan}.yaml")
        points = list(points_of(model, scan, validation, test))
        rows += [[scan, *row(p, points[n - n % len(FORMS)])] for n, p in enumerate(points)]
        usual = fmean(psnr(sample(model, own)[0].mean(0), own.target) for own in test)
        rows.append([scan, "default", *[""] * 5, 1.0, f"{usual:.2f}", ""])
        axes.axhline(usual, color="black", linewidth=1, label="The default")
        for colour, (name, label) in enumerate(ESTIMATORS.items()):
            for order, line in ORDERS.items():
                own = [
                    p for p in points if (p.settings.estimator, p.settings.order) == (name, order)
                ]
                scores, style = [fmean(p.scores) for p in own], f"C{colour}{'osx'[colour]}{line}"
                axes.plot(BATCHES[scan], scores, style, mfc="none", label=f"{label}, {order}")
        axes.set(title=title, xlabel="Coils or views a step", ylabel="PSNR, dB", xscale="log")
        axes.set_xticks(BATCHES[scan], map(str, BATCHES[scan]))
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize=8)
    save_figure(figure, output / "variance_reduction.png")
    settings = ["Scan", "Batch", "Subsets", "Estimator", "beta", "p", "Step", "Work"]
    return markdown([*settings, "PSNR, dB", "Over SGLD, dB"], rows) + "\n" + unsearched(data)
