"""PSNR against time at 100 network calls: the fast schedule and preconditioned ULA."""

import time
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import PRIORS, held_out, module, sample
from lightning_vrld.evaluation.metrics import psnr
from lightning_vrld.outputs.figures import save_figure
from lightning_vrld.outputs.tables import markdown

SCANS = {"mri": "MRI, 8x radial, 96 coils", "ct": "CT, 180 views"}
CURVES: dict[str, tuple[str, dict[str, Any], str, tuple[int, ...]]] = {
    "Fast, SL-VRLD": ("fast", {}, "steps", (3, 6)),
    "Fast, SGLD": ("fast", {"estimator": "sgld"}, "steps", (3, 6)),
    "Preconditioned ULA": ("pula", {}, "iterations", (3, 10)),
}


def run(data: Path | None, output: Path) -> str:
    """Reconstruct four people's slices at 128x128, with two chains. Set-up counts as time."""
    rows, figure = [], Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (scan, title) in zip(figure.subplots(1, 2), SCANS.items(), strict=True):
        slices, model = held_out(data, scan, 128, 4), module(PRIORS[scan])
        for label, (method, likelihood, option, values) in CURVES.items():
            points = []
            for value in values:
                began = time.perf_counter()
                images = [
                    sample(model, s, 2, method, {option: value}, **likelihood)[0] for s in slices
                ]
                seconds = (time.perf_counter() - began) / len(slices)
                score = fmean(
                    psnr(x.mean(0), s.target) for x, s in zip(images, slices, strict=True)
                )
                points.append((seconds, score))
                rows.append([title, label, f"{value} {option}", f"{score:.2f}", seconds])
            axes.plot(*zip(*points, strict=True), "o--" if "SGLD" in label else "o-", label=label)
        axes.set(title=title, xlabel="Seconds a slice", ylabel="PSNR, dB", xlim=(0, None))
        axes.legend()
    save_figure(figure, output / "psnr_against_time.png")
    return markdown(["Scan", "Sampler", "Work a call", "PSNR, dB", "Seconds"], rows)
