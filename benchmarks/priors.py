"""The complex prior beside `brain`, on simulated scans of held-out people."""

from functools import partial
from pathlib import Path

import torch

from benchmarks.common import first_slices, milliseconds, module, summary_of
from lightning_vrld.outputs.tables import markdown

PRIORS, PEOPLE = ("brain", "mri"), 6


def run(data: Path | None, output: Path) -> str:
    """Score each prior, and time a call of it."""
    tasks = first_slices(data and data / "brain/test", "mri", 256)[:PEOPLE]
    networks = [module(prior).network for prior in PRIORS]
    times = milliseconds(*(partial(n, torch.randn(1, n.channels, 256, 256), 0.1) for n in networks))
    rows = []
    for prior, time in zip(PRIORS, times, strict=True):
        own = summary_of(module(prior), tasks)
        scores = (f"{own['psnr']:.2f}", f"{own['spread_error']:.2f}", f"{own['coverage_90']:.1%}")
        rows.append([f"`{prior}`", *scores, f"{time / times[0]:.2f}"])
    return markdown(["Prior", "PSNR, dB", "`std` / error", "90% cover", "Cost of a call"], rows)
