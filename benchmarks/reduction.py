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

from benchmarks.common import PRIORS, first_slices, preset
from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.errors import DivergenceError
from lightning_vrld.evaluation.metrics import psnr
from lightning_vrld.inverse import Problem, Scan
from lightning_vrld.methods.annealed import Fast
from lightning_vrld.methods.groups import run_groups
from lightning_vrld.methods.options import LikelihoodSettings
from lightning_vrld.outputs.figures import save_figure
from lightning_vrld.outputs.tables import markdown
from lightning_vrld.sampling.growth import RUNG, RUNGS, exact_limit

SIZE, VALIDATION, TEST = 128, 2, 6
SCANS = {"mri": "MRI, 8x radial, 11 virtual coils", "ct": "CT, 180 views"}
BATCHES = {"mri": (1, 2, 4, 11), "ct": (1, 3, 6, 15, 30)}
ESTIMATORS = {"sgld": "SGLD", "ml_vrld": "ML-VRLD", "sl_vrld": "SL-VRLD"}
BETAS = (0.3, 0.7, 0.9, 0.98)
ORDERS = {"random": "--", "spaced": "-"}


@dataclass(frozen=True)
class Unmeasured(Fast):
    """The fast schedule at a step that is given, as a share of an exact gradient's largest."""

    def safe_stability(self, problem: Problem) -> float:
        """Take `stability` as that share."""
        return self.stability * exact_limit(self._held()[0])


@dataclass(frozen=True)
class Point:
    """An estimator's best setting on the validation slices, and its PSNR on each test slice."""

    batch: int
    order: str
    estimator: str
    beta: float
    share: float
    scores: list[float]


def score(model: PosteriorSamplingModule, scan: Scan, share: float, **likelihood: Any) -> float:
    """Return a pair's PSNR, when each level takes as many block gradients as it does by default."""
    assert scan.target is not None
    problem = model.pose(scan, LikelihoodSettings(**likelihood))
    operator = problem.likelihood.operator
    passes = Fast.steps / math.ceil(operator.blocks / operator.batch_size())
    batch = problem.estimator.batch_size
    steps = len(problem.subsets) if likelihood["order"] == "spaced" else operator.blocks / batch
    method = Unmeasured(**vars(model.method) | {"steps": round(passes * steps), "stability": share})
    try:
        (last,) = deque(run_groups(method, problem, range(2), 2, pairs=True), maxlen=1)
    except DivergenceError:
        return -math.inf
    return psnr(scan.images(problem, last.chains.position).mean(0), scan.target)


def climb(height: Callable[[int], float], rung: int) -> int:
    """Return the rung of the ladder of steps at which neither neighbour is better."""
    while height(rung) == -math.inf and rung < RUNGS:
        rung += 1
    for way in (1, -1):
        while rung + way >= 0 and height(rung + way) > height(rung):
            rung += way
    return rung


def best_point(
    model: PosteriorSamplingModule, validation: Sequence[Scan], test: Sequence[Scan], **cell: Any
) -> Point:
    """Find an estimator's best step for each beta, and run the best of those on the test slices."""

    @cache
    def height(beta: float, rung: int) -> float:
        return fmean(score(model, scan, RUNG**rung, beta=beta, **cell) for scan in validation)

    rung, rungs = 0, {}
    for beta in (0.0,) if cell["estimator"] == "sgld" else BETAS:
        rung = rungs[beta] = climb(partial(height, beta), rung)
    beta, rung = max(rungs.items(), key=lambda setting: height(*setting))
    scores = [score(model, scan, RUNG**rung, beta=beta, **cell) for scan in test]
    point = Point(cell["batch_size"], cell["order"], cell["estimator"], beta, RUNG**rung, scores)
    print(f"{point}: {height(beta, rung):.2f} dB on validation slices", flush=True)
    return point


def points_of(data: Path | None, scan: str) -> Iterator[Point]:
    """Yield a point for each batch size, order and estimator."""
    validation, test = (
        [task.scan() for task in first_slices(data and data / PRIORS[scan] / part, scan, SIZE)[:n]]
        for part, n in (("val", VALIDATION), ("test", TEST))
    )
    for batch in BATCHES[scan]:
        for order in ORDERS:
            for name in ESTIMATORS:
                cell = {"batch_size": batch, "order": order, "estimator": name}
                yield best_point(preset(f"{scan}.yaml"), validation, test, **cell)


def row(point: Point, points: Sequence[Point]) -> list[Any]:
    """Set a point against SGLD with the same subsets, slice by slice."""
    plain = next(p for p in points if (p.batch, p.order) == (point.batch, point.order))
    gains = [own - other for own, other in zip(point.scores, plain.scores, strict=True)]
    error = stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else math.nan
    gain = "" if point is plain else f"{fmean(gains):+.2f} ± {error:.2f}"
    setting = [point.batch, point.order, ESTIMATORS[point.estimator], point.beta, point.share]
    return [*setting, f"{fmean(point.scores):.2f}", gain]


def run(data: Path | None, output: Path) -> str:
    """Tune on two validation people, and score on six test people."""
    rows, figure = [], Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (scan, title) in zip(figure.subplots(1, 2), SCANS.items(), strict=True):
        points = list(points_of(data, scan))
        rows += [[title, *row(point, points)] for point in points]
        for colour, (name, label) in enumerate(ESTIMATORS.items()):
            for order, line in ORDERS.items():
                own = [fmean(p.scores) for p in points if (p.estimator, p.order) == (name, order)]
                axes.plot(BATCHES[scan], own, f"C{colour}.{line}", label=f"{label}, {order}")
        axes.set(title=title, xlabel="Coils or views a step", ylabel="PSNR, dB", xscale="log")
        axes.set_xticks(BATCHES[scan], map(str, BATCHES[scan]))
        axes.minorticks_off()
    axes.legend(fontsize=8)
    save_figure(figure, output / "variance_reduction.png")
    header = ["Scan", "Batch", "Subsets", "Estimator", "beta", "Step", "PSNR, dB", "Over SGLD, dB"]
    return markdown(header, rows)
