"""Timing, slices and sampling, for all benchmarks."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from lightning_vrld import PosteriorSamplingModule, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.config import DataOptions, LikelihoodSettings, Runtime
from lightning_vrld.core import Storage
from lightning_vrld.core.scan import Scan
from lightning_vrld.io.arrays import InMemory
from lightning_vrld.measurements import Measurement, Task
from lightning_vrld.reconstructor import Reconstructor
from lightning_vrld.report.figures import save_figure
from lightning_vrld.train.splits import subject

PRIORS = {"mri": "brain", "ct": "ct"}
"""Each simulated scan's prior of format 1, which is also the name of its folder of data."""


def milliseconds(*jobs: Callable[[], Any], rounds: int = 15) -> list[float]:
    """Return each job's median time. They take turns, so that a busy moment slows all alike."""

    def once(job: Callable[[], Any]) -> float:
        began = time.perf_counter()
        job()
        return 1000 * (time.perf_counter() - began)

    times = [[once(job) for job in jobs] for _ in range(rounds + 2)]
    return [median(own) for own in zip(*times[2:], strict=True)]


def held_out(data: Path | None, scan: Any, size: int, people: int, **options: Any) -> list[Scan]:
    """Simulate a scan of the first test slice of so many people, or of the embedded slice."""
    tasks = first_slices(data and data / PRIORS[scan] / "test", scan, size, **options)
    return [task.scan() for task in tasks[:people]]


def first_slices(folder: Path | None, scan: Any, size: int, **options: Any) -> list[Task]:
    """List each person's first slice, by the people's names."""
    tasks = ScanDataModule(scan, folder and str(folder), size, **options).tasks
    firsts = {subject(task.reader): task for task in reversed(tasks)}
    return [firsts[name] for name in sorted(firsts)]


def data_option(data: Path, scan: str, split: str, people: int) -> str:
    """Return the `--data.path` of the first slice of so many people."""
    tasks = first_slices(data / PRIORS[scan] / split, scan, 64)[:people]
    return f"--data.path={json.dumps([str(task.reader.path) for task in tasks])}"


def summary_of(model: PosteriorSamplingModule, tasks: Sequence[Task]) -> dict[str, float]:
    """Reconstruct slices as `predict` does, and return the means of their numbers."""
    results = [model.predict_step(task) for task in tasks]
    rows = [result.row for result in results if result]
    return {k: fmean(row[k] for row in rows) for k, v in rows[0].items() if isinstance(v, float)}


def with_options(task: Task, **changes: Any) -> Task:
    """Return the same slice under other `data.` options."""
    return replace(task, measurement=task.measurement.with_options(**changes))


def with_floor(task: Task, noise_floor: bool) -> Task:
    """Return a slice of k-space with or without the noise floor."""
    settings = replace(task.measurement.options.kspace, noise_floor=noise_floor)
    return with_options(task, kspace=settings)


def draw(images: dict[str, Tensor], path: Path) -> None:
    """Draw images (H, W) side by side, in the grey scale of the one called "Ours"."""
    figure = Figure(figsize=(5 * len(images), 5.3), layout="constrained")
    top = float(images["Ours"].quantile(0.998))
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=top)
        axes.set(title=title, xticks=[], yticks=[])
    save_figure(figure, path)


def command(*arguments: str) -> None:
    """Run a command that must succeed."""
    if status := main(arguments):
        raise SystemExit(status)


@cache
def module(prior: str, bfloat16: bool | None = None) -> PosteriorSamplingModule:
    """Load a prior once."""
    return PosteriorSamplingModule(prior, runtime=Runtime(bfloat16))


def _suited(model: PosteriorSamplingModule, scan: str) -> PosteriorSamplingModule:
    model.suit(scan)
    return model


@cache
def preset(scan: str, **options: float) -> PosteriorSamplingModule:
    """Load the default model of a kind of scan once, with these options of its method changed."""
    return _suited(PosteriorSamplingModule(options=options), scan)


@cache
def unchecked(scan: str) -> PosteriorSamplingModule:
    """Load the default model of a kind of scan, with no check of the error bar and no exploring."""
    return _suited(PosteriorSamplingModule(holdout=False, explore=0), scan)


class Ready(Measurement):
    """A slice that is already calibrated, so that many methods can take it in turn."""

    baseline, ready = "", None

    def check(self, index: int) -> int:
        """Pass."""
        return 0

    def scan(self, index: int, storage: Storage) -> Scan:
        """Return it."""
        return self.ready


def sample(
    model: PosteriorSamplingModule,
    scan: Scan,
    chains: int = 2,
    method: str = "fast",
    options: dict[str, float] | None = None,
    **likelihood: Any,
) -> tuple[Tensor, float]:
    """Return a method's images (chains, H, W), in pairs, and their residual over the noise."""
    settings = LikelihoodSettings(**likelihood), model.runtime
    plainly = {"save_samples": True, "holdout": False, "explore": 0}
    reconstructor = Reconstructor(model.network, chains, method, options, *settings, **plainly)
    slices = Ready.of(InMemory(np.ones((1, 1)), "slice", "images"), DataOptions())
    slices.ready = scan
    result = reconstructor.reconstruct(Task(0, slices, 0))
    return torch.from_numpy(result.maps["samples"]), result.row["residual"]


def tuned_tv(
    model: PosteriorSamplingModule, scan: Scan, error: Callable[[Tensor], float], **likelihood: Any
) -> tuple[float, Tensor]:
    """Double or halve TV's weight until neither helps, then try halfway to the next best."""

    @cache
    def image(weight: float) -> Tensor:
        return sample(model, scan, 1, "tv", {"steps": 300, "weight": weight}, **likelihood)[0][0]

    weight = 1.0
    while (best := min((weight, weight / 2, 2 * weight), key=lambda w: error(image(w)))) != weight:
        weight = best
    nearer = min((weight / 2, 2 * weight), key=lambda w: error(image(w)))
    weight = min((weight, (weight * nearer) ** 0.5), key=lambda w: error(image(w)))
    return weight, image(weight)
