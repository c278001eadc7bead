"""PSNR against time: the fast schedule and preconditioned ULA, with one pair and 32 calls each."""

import itertools
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import PRIORS, first_slices, summary_of
from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.outputs.figures import save_figure
from lightning_vrld.outputs.tables import markdown

SCANS = {"mri": "MRI, 8x radial, 96 coils", "ct": "CT, 180 views"}
CURVES = {
    "Fast": ("fast", "steps", (4, 8)),
    "Preconditioned ULA": ("pula", "iterations", (3, 10)),
}
CALLS, SIZE = 32, 128
PULA_GRID = {
    "step_size": (0.75, 1.0, 1.3),
    "sigma_max": (0.1, 0.25, 0.5),
    "sigma_min": (0.005, 0.01, 0.02),
}


def run(data: Path | None, output: Path) -> str:
    """Tune the rival on two validation slices, then time six test people. Set-up counts as time."""
    rows, figure = [], Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (scan, title) in zip(figure.subplots(1, 2), SCANS.items(), strict=True):
        validation, test = (
            first_slices(data and data / PRIORS[scan] / split, scan, SIZE)
            for split in ("val", "test")
        )

        def score(method: str, options: Any, tasks: Any, scan: str = scan) -> dict[str, float]:
            options = options | {"calls": CALLS}
            return summary_of(PosteriorSamplingModule(PRIORS[scan], 2, method, options), tasks)

        grid = [
            dict(zip(PULA_GRID, v, strict=True)) for v in itertools.product(*PULA_GRID.values())
        ]
        tuned = {"pula": max(grid, key=lambda own: score("pula", own, validation[:2])["psnr"])}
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
