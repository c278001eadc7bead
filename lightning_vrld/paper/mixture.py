"""Study 1: sample a mixture of eight Gaussians from very noisy gradients."""

import math
from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from lightning_vrld.paper import arms, fisher
from lightning_vrld.paper.arms import FIRST_BATCH, Arm, Findings
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.sampling.estimators import MLVRLD, SGLD, SLVRLD
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.sampling.schedules import euler_level
from lightning_vrld.system.seeding import derive_seed, generator

NOISE = 30.0
MEANS = 30 * torch.view_as_real(torch.exp(1j * torch.arange(8) * math.tau / 8))
TARGET = GaussianMixture(torch.full((8,), 1 / 8), MEANS, torch.eye(2).expand(8, 2, 2))
ARMS = (
    Arm("SGLD, b = 6", SGLD(6), 0.02),
    Arm("SGLD, b = 72", SGLD(72), 0.02),
    Arm("SGLD, b = 6", SGLD(6), 0.0015),
    Arm("ML-VRLD, b = 6", MLVRLD(6, 0.9, first_batch_size=FIRST_BATCH), 0.0015),
    Arm("ML-VRLD, b = 6", MLVRLD(6, 0.9, first_batch_size=FIRST_BATCH), 0.02),
    # The paper's "b = 6" is three draws, each taken at two points.
    Arm("SL-VRLD, b = 3 + 3", SLVRLD(3, 0.999, first_batch_size=FIRST_BATCH), 0.02),
)


def potential_gradient(x: Tensor) -> Tensor:
    """Return minus the target's score at points (n, 2). Equal, round modes make it cheap."""
    # Clamping spares the processor denormal numbers, which are very slow.
    closeness = MEANS @ x.T
    return x - (closeness - closeness.amax(0)).clamp_(min=-60).softmax(0).T @ MEANS


def mode_variance(x: Tensor) -> float:
    """Return the variance of points (n, 2) around their nearest modes. The target's is 1."""
    return float((x - MEANS[(x @ MEANS.T).argmax(1)]).square().mean())


def run_arm(arm: Arm, chains: int, steps: int, seed: int, count: int = 16) -> list[Chains]:
    """Return some of an arm's states, ending with the last."""
    levels, oracle = [euler_level(arm.step_size)] * steps, arms.noisy(potential_gradient, NOISE)
    return list(arms.looks(arm, oracle, arms.uniform_starts(chains, 2, seed), levels, seed, count))


def study(quick: bool, seed: int, chains: int | None = None) -> Findings:
    """Run each arm for 2000 steps, with 10,000 chains from each of 20 starts."""
    usual, repeats = (2000, 1) if quick else (10_000, 20)
    chains = chains or usual
    exact = TARGET.sample(chains, generator(seed, 3))
    rows, curves, shown = [], {}, {}
    for arm in tqdm(ARMS, "methods"):
        runs = [run_arm(arm, chains, 2000, derive_seed(seed, repeat)) for repeat in range(repeats)]
        errors = [
            [(s.block_evaluations, fisher.by_kernel(s.position, TARGET)) for s in run]
            for run in runs
        ]
        curves[arm.label], shown[arm.label] = torch.tensor(errors).mean(0), runs[0][3::4]
        evaluations, information = curves[arm.label][-1].tolist()
        variance = mode_variance(torch.cat([run[-1].position for run in runs]))
        rows.append(
            {
                "method": arm.label,
                "gradient_evaluations": evaluations,
                "fisher_information": information,
                "mode_variance": variance,
            }
        )
    draws = (TARGET.sample(chains, generator(seed, 4, repeat)) for repeat in range(20))
    floor = sum(fisher.by_kernel(samples, TARGET) for samples in draws) / 20
    figures = {
        "fisher_information": arms.convergence_plot(curves, floor),
        "samples": _grid(shown, exact),
    }
    return Findings(rows, {"chains": chains, "repeats": repeats, "fisher_floor": floor}, figures)


def _grid(shown: Mapping[str, list[Chains]], exact: Tensor) -> Figure:
    figure = Figure(figsize=(10, 2.1 * len(shown)), layout="constrained")
    for row, (label, states) in zip(figure.subplots(len(shown), 5), shown.items(), strict=True):
        clouds = {f"{s.block_evaluations} gradients": s.position for s in states} | {"Exact": exact}
        for axes, (title, points) in zip(row, clouds.items(), strict=True):
            axes.plot(*points[:2000].T, ",")
            axes.set(xlim=(-50, 50), ylim=(-50, 50), xticks=[], yticks=[], aspect=1)
            axes.set_title(title, size=9)
        row[0].set_ylabel(label, size=8)
    return figure
