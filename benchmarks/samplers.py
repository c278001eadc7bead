"""PSNR against time: the fast schedule and preconditioned ULA, with one pair and 32 calls each."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import PRIORS, first_slices, summary_of
from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.paper.tuning import GAIN
from lightning_vrld.report.figures import save_figure
from lightning_vrld.report.tables import markdown

SCANS = {"mri": "MRI, 8x radial, 96 coils", "ct": "CT, 180 views"}
CURVES = {
    "Fast": ("fast", "steps", (4, 8)),
    "Preconditioned ULA": ("pula", "iterations", (3, 10)),
}
CALLS, SIZE = 32, 128
PULA = {"step_size": (1.0, 1.2), "sigma_max": (0.1, 2), "sigma_min": (0.01, 1.5)}
"""Where the search for each of the baseline's options starts, and the factor of one move."""


def climb(height: Callable[[dict[str, float]], float]) -> dict[str, float]:
    """Move one option at a time until none gains `GAIN`. A grid's best can lie on its edge."""

    def options(place: tuple[int, ...]) -> dict[str, float]:
        moves = zip(PULA.items(), place, strict=True)
        return {name: first * factor**n for (name, (first, factor)), n in moves}

    at, place = cache(lambda own: height(options(own))), (0,) * len(PULA)
    while True:
        near = [
            (*place[:axis], n + way, *place[axis + 1 :])
            for axis, n in enumerate(place)
            for way in (1, -1)
        ]
        if at(best := max(near, key=at)) < at(place) + GAIN:
            return options(place)
        place = best


def run(data: Path | None, output: Path) -> str:
    """Tune pULA on two validation slices, then time six test subjects. Set-up counts as time."""
    rows, figure = [], Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (scan, title) in zip(figure.subplots(1, 2), SCANS.items(), strict=True):
        validation, test = (
            first_slices(data and data / PRIORS[scan] / split, scan, SIZE)
            for split in ("val", "test")
        )

        def score(method: str, options: Any, tasks: Any, scan: str = scan) -> dict[str, float]:
            options = options | {"calls": CALLS}
            return summary_of(PosteriorSamplingModule(PRIORS[scan], 2, method, options), tasks)

        def height(options: dict[str, float], tasks: Any = validation[:2]) -> float:
            return score("pula", options, tasks)["psnr"]

        tuned = {"pula": climb(height)}
        print(f"{title}: preconditioned ULA takes {tuned['pula']}")
        for label, (method, option, values) in CURVES.items():
            runs = [score(method, tuned.get(method, {}) | {option: v}, test[:6]) for v in values]
            rows += [
                [title, label, f"{value} {option}"]
                + [f"{own[key]:.2f}" for key in ("psnr", "spread_error", "seconds")]
                for value, own in zip(values, runs, strict=True)
            ]
            axes.plot([r["seconds"] for r in runs], [r["psnr"] for r in runs], "o-", label=label)
        axes.set(title=title, xlabel="Seconds a slice", ylabel="PSNR, dB", xlim=(0, None))
        axes.legend()
    save_figure(figure, output / "psnr_against_time.png")
    return markdown(
        ["Scan", "Sampler", "Work a call", "PSNR, dB", "`std` / error", "Seconds"], rows
    )
