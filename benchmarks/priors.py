"""`mri` beside `brain`, and `xray` beside `ct`, on simulated scans of held-out people."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from benchmarks.common import first_slices, milliseconds, summary_of
from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.priors.network import ScoreNetwork
from lightning_vrld.report.tables import markdown

SETS = {
    "brain": ("mri", "brain", "mri"),
    "ct": ("ct", "ct", "xray"),
    "body_ct": ("ct", "ct", "xray"),
}
"""Each folder's scan, its prior of format 1, and the prior that was trained on from that one."""
PEOPLE = 6
HEADINGS = ["Slices", "Prior", "PSNR, dB", "`std` / error", "90% cover", "Cost of a call"]


def run(data: Path | None, output: Path, *only: str) -> str:
    """Score each prior on each folder, or `only` those of one scan, and time a call of it."""
    rows = []
    for folder, (scan, first, second) in SETS.items():
        if only and scan not in only:
            continue
        tasks = first_slices(data and data / folder / "test", scan, 256)[:PEOPLE]
        models = {
            f"`{first}`": PosteriorSamplingModule(first),
            f"`{first}`, turned": _turned(first),
            f"`{second}`": PosteriorSamplingModule(second),
        }
        times = milliseconds(*map(_call, models.values()))
        for (label, model), time in zip(models.items(), times, strict=True):
            own = summary_of(model, tasks)
            scores = [f"{own[key]:.2f}" for key in ("psnr", "spread_error")]
            cost = f"{time / times[0]:.2f}"
            rows.append([f"`{folder}/test`", label, *scores, f"{own['coverage_90']:.1%}", cost])
    return markdown(HEADINGS, rows)


def _turned(prior: str) -> PosteriorSamplingModule:
    """Give a prior `any_orientation`, to tell that gain from the gain of training."""
    model = PosteriorSamplingModule(prior)
    assert isinstance(model.network, ScoreNetwork)
    model.network.spec = replace(model.network.spec, any_orientation=True)
    return model


def _call(model: PosteriorSamplingModule) -> partial[torch.Tensor]:
    denoiser = model.network.prepared(model.device, None, False)
    return partial(denoiser, torch.randn(1, model.network.channels, 256, 256), 0.1)
