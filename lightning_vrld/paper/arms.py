"""What the studies share: a noisy gradient, the methods to compare, and the plot of their error."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from lightning_vrld.sampling.contracts import Denoiser
from lightning_vrld.sampling.density import Oracle
from lightning_vrld.sampling.draws import Draws
from lightning_vrld.sampling.estimators import MLVRLD, SGLD, SLVRLD, Estimator
from lightning_vrld.sampling.langevin import Chains, langevin
from lightning_vrld.sampling.schedules import Level
from lightning_vrld.system.seeding import derive_seed, generator

FIRST_BATCH = 100
"""The draws in a variance-reduced estimator's first estimate, as in the authors' code."""


@dataclass(frozen=True)
class Arm:
    """One method of a study."""

    name: str
    estimator: Estimator
    step_size: float

    @property
    def label(self) -> str:
        """The name with the step size, which often explains more than the name."""
        return f"{self.name}, step {self.step_size:g}"


@dataclass(frozen=True)
class Findings:
    """What a study writes: a row for each arm, numbers for the whole study, and figures."""

    rows: list[dict[str, Any]]
    facts: dict[str, Any]
    figures: dict[str, Figure] = field(default_factory=dict)


def both_forms(step_size: float, small_step_size: float) -> list[Arm]:
    """Return the estimators with p = 0, then with beta = 1, each beside SGLD at its step size."""
    return [
        Arm("SGLD", SGLD(6), step_size),
        Arm("ML-VRLD, p = 0", MLVRLD(6, 0.9, first_batch_size=FIRST_BATCH), step_size),
        Arm("SL-VRLD, p = 0", SLVRLD(6, 0.99, first_batch_size=FIRST_BATCH), step_size),
        Arm("SGLD", SGLD(6), small_step_size),
        Arm("ML-VRLD, beta = 1", MLVRLD(5, 1, 0.4, 8, FIRST_BATCH), small_step_size),
        Arm("SL-VRLD, beta = 1", SLVRLD(5, 1, 0.4, 8, FIRST_BATCH), small_step_size),
    ]


def noisy(exact: Callable[[Tensor], Tensor], std: float) -> Oracle:
    """Return the oracle whose every draw is the exact gradient plus white noise."""

    def draw(x: Tensor, batch_size: int, random: torch.Generator) -> Tensor:
        noise = torch.empty_like(x).normal_(0, std / math.sqrt(batch_size), generator=random)
        return noise.add_(exact(x))

    return Oracle(draw)


def uniform_starts(
    chains: int, dimension: int, seed: int, dtype: torch.dtype = torch.float32
) -> Tensor:
    """Draw first positions (chains, dimension) uniformly from [-50, 50]."""
    return torch.empty(chains, dimension, dtype=dtype).uniform_(
        -50, 50, generator=generator(seed, 0)
    )


def looks(
    arm: Arm,
    oracle: Oracle,
    start: Tensor,
    levels: Sequence[Level],
    seed: int,
    count: int,
    denoiser: Denoiser | None = None,
) -> Iterator[Chains]:
    """Run an arm, and yield `count` of its states, closer together early on, up to the last."""
    due = {math.ceil(len(levels) * (look / count) ** 2) for look in range(1, count + 1)}
    states = langevin(
        Chains(start),
        levels,
        likelihood=oracle,
        estimator=arm.estimator,
        draws=Draws("random", derive_seed(seed, 1)),
        generators=[generator(seed, 2)],
        denoiser=denoiser,
    )
    return (chains for chains in states if chains.level in due)


def convergence_plot(curves: Mapping[str, Tensor], floor: float) -> Figure:
    """Plot each arm's (looks, 2) of gradient evaluations and relative Fisher information."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log")
    for label, curve in curves.items():
        axes.plot(*curve.T, "--" if label.startswith("SGLD") else "-", label=label)
    axes.axhline(floor, color="black", linewidth=1, label="Exact samples")
    axes.set(xlabel="Gradient evaluations a chain", ylabel="Relative Fisher information")
    axes.legend(fontsize=8)
    return figure
