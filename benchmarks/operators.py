"""The operators beside deepinv's, at 256x256."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import deepinv
import torch

from benchmarks.common import milliseconds
from lightning_vrld.config import MaskSettings
from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import half_circle
from lightning_vrld.ct.projector import Projector
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.masks import draw
from lightning_vrld.report.tables import markdown
from lightning_vrld.sampling.draws import Draws, partition
from lightning_vrld.sampling.estimators import SLVRLD, Estimate

SHAPE = (256, 256)


def run(data: Path | None, output: Path) -> str:
    """Time both modalities, and measure a step's memory."""
    return markdown(["Measure", "Ours", "Reference", "Ratio"], [*_mri(), *_ct(), *_memory()])


def _likelihood(
    scan: str, blocks: int, projector: type[Projector] = Projector
) -> GaussianLikelihood:
    if scan == "mri":
        operator: Any = MultiCoil(birdcage_maps(blocks, SHAPE), draw(MaskSettings(), SHAPE))
    else:
        operator = projector(half_circle(SHAPE, blocks))
        operator.prepare(partition(blocks, 30))
    return GaussianLikelihood(operator, operator.forward(torch.randn(1, 1, *SHAPE))[0], 1.0)


def _update(likelihood: GaussianLikelihood, batch: int, chains: int = 1) -> Callable[[], Any]:
    x, previous, gradient = torch.randn(3, chains, 1, *SHAPE)
    last = Estimate(gradient, previous, 0)
    return lambda: SLVRLD(batch, 0.3)(likelihood, x, last, Draws("spaced", 0), 1)


def _mri() -> list[list[Any]]:
    maps = birdcage_maps(96, SHAPE)[::3].contiguous()
    physics = deepinv.physics.MultiCoilMRI(draw(MaskSettings(), SHAPE).float(), maps[None])
    x = torch.randn(1, 2, *SHAPE)
    y = physics.A(x)

    def bare(coils: int) -> Callable[[], Any]:
        return lambda: [torch.fft.fft2(torch.fft.fft2(part)) for part in maps.split(coils)]

    ours, theirs, *ffts = milliseconds(
        _update(_likelihood("mri", 96), 32),
        lambda: [physics.A_adjoint(physics.A(x) - y) for _ in range(2)],
        *map(bare, (2, 8, 32)),
    )
    name = "SL-VRLD update, 32 of 96 coils, ms"
    return [
        [f"{name}: two `MultiCoilMRI` gradients", ours, theirs, f"{theirs / ours:.1f}x faster"],
        [f"{name}: its bare FFTs", ours, min(ffts), f"{ours / min(ffts):.2f}x the time"],
    ]


def _ct() -> list[list[Any]]:
    likelihood, subset, rows = _likelihood("ct", 180, CompiledProjector), partition(180, 30)[0], []
    physics = deepinv.physics.Tomography(30, SHAPE[0], normalize=False)
    for chains in (1, 5):
        x = torch.randn(chains, 1, *SHAPE)
        y = physics.A(x)
        ours, theirs = milliseconds(
            lambda x=x: likelihood.gradient(x, subset),
            lambda x=x, y=y: physics.A_adjoint(physics.A(x) - y),
            rounds=7,
        )
        name = f"CT gradient, 30 of 180 views, {chains} chain(s), ms: `Tomography`"
        rows.append([name, ours, theirs, f"{theirs / ours:.1f}x faster"])
    image = load_image(embedded("ct"), 0, SHAPE[0])[None, None] + 1024
    expected = physics.A(image)[0, 0].T
    gap = (likelihood.operator.forward(image)[0, ::6] - expected).norm() / expected.norm()
    return [*rows, ["Projections of a head: gap from `Tomography`", "", "", f"{gap:.2%}"]]


def allocated_mb(job: Callable[[], Any]) -> float:
    """Return the most memory that torch holds for a job, above what it held before."""
    with torch.profiler.profile(profile_memory=True) as profile:
        job()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(sizes).cumsum(0).max()) / 2**20


def _memory() -> list[list[Any]]:
    rows = []
    for scan, batch, few, many, unit in (
        ("mri", 8, 16, 160, "coils"),
        ("ct", 30, 60, 360, "views"),
    ):
        large, small = (allocated_mb(_update(_likelihood(scan, n), batch)) for n in (many, few))
        name = f"Memory of a step on {batch} {unit}, MB: out of {many}, and of {few}"
        rows.append([name, large, small, f"{large / small:.2f}x"])
    return rows
