"""Study 3: a Gaussian prior on 32x32 images, whose posterior is known in closed form."""

import math
from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from lightning_vrld.io.images import load_image
from lightning_vrld.paper.arms import Findings, both_forms, looks, noisy, uniform_starts
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.sampling.schedules import PaperSchedule
from lightning_vrld.system.seeding import generator
from lightning_vrld.train.crops import Crops, Slices
from lightning_vrld.train.splits import open_splits

SIDE, MEASUREMENTS = 32, 115
NOISE, VARIANCE, SIGMA_MIN = 30.0, 0.01, 0.015
RIDGE = 0.002
"""Added to the images' covariance. Without it the paper's step size is unstable."""
PAPER_STEPS = 5000
MEMORY = 0.002
"""The start counts as forgotten once it adds this share to the posterior's variance."""


def fit_prior(path: str | None, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return the mean (1024,) and covariance of a folder's images, or of embedded patches."""
    slices = Slices(open_splits(path)[0], load_image, SIDE if path else 2 * SIDE, 0.995, count)
    crops = Crops(slices, SIDE, augment=not path, seed=seed)
    images = torch.stack([crops[number].flatten() for number in range(count)]).double()
    return images.mean(0), images.T.cov() + RIDGE * torch.eye(SIDE**2)


def time_to_forget(covariance: Tensor, start: Tensor) -> float:
    """Return the Langevin time in which chains (chains, d) forget their start, for a Gaussian.

    Along an axis of variance v, what is left of the start decays as exp(-time / v).
    """
    variances, axes = torch.linalg.eigh(covariance.double())
    left, time = (start.double() @ axes).square().mean(0), float(variances.min())
    while (left * torch.exp(-2 * time / variances)).sum() > MEMORY * variances.sum():
        time *= 1.05
    return time


def study(quick: bool, seed: int, chains: int | None = None, path: str | None = None) -> Findings:
    """Run each arm until its 1000 chains have forgotten their start, and compare their moments.

    A quick study stops at the paper's 5000 steps, which are too few for that.
    """
    usual, images = (16, 300) if quick else (1000, 2000)
    chains = chains or usual
    mean, covariance = fit_prior(path, images, seed)
    # All noise is white, so the chains can run on the prior's own axes, where its score is cheap.
    variances, axes = (part.float() for part in torch.linalg.eigh(covariance))
    centre, random = mean.float() @ axes, generator(seed, 3)
    matrix = 0.1 * torch.randn(MEASUREMENTS, SIDE**2, generator=random) @ axes
    truth = centre + variances.sqrt() * torch.randn(SIDE**2, generator=random)
    y = matrix @ truth + VARIANCE**0.5 * torch.randn(MEASUREMENTS, generator=random)
    smoothed = GaussianMixture(torch.ones(1), centre[None], (variances + SIGMA_MIN**2).diag()[None])
    posterior = smoothed.posterior(matrix, y, VARIANCE)
    exact = (axes @ posterior.means[0], (axes @ posterior.covariances[0] @ axes.T).diag())

    def denoiser(x: Tensor, sigma: float) -> Tensor:
        return torch.lerp(centre, x, variances / (variances + sigma**2))

    oracle = noisy(lambda x: torch.addmm(-y, x, matrix.T).div_(VARIANCE) @ matrix, NOISE)
    start, rows, maps = uniform_starts(chains, SIDE**2, seed) @ axes, [], {"Closed form": exact}
    time = time_to_forget(posterior.covariances[0], start - posterior.means[0])
    for arm in tqdm(both_forms(4e-4, 1e-4), "methods"):
        steps = PAPER_STEPS if quick else max(PAPER_STEPS, math.ceil(time / arm.step_size))
        levels = PaperSchedule(arm.step_size, steps, 1, SIGMA_MIN, decay=0.975, alpha=1).levels()
        (last,) = looks(arm, oracle, start, levels, seed, 1, denoiser)
        samples = last.position @ axes.T
        found = maps[arm.label] = (samples.mean(0), samples.var(0))
        rows.append(
            {
                "method": arm.label,
                "steps": steps,
                "gradient_evaluations": last.block_evaluations,
                "mean_error": float(((found[0] - exact[0]).square() / exact[1]).mean().sqrt()),
                "variance_ratio": float(found[1].mean() / exact[1].mean()),
            }
        )
    facts = {"chains": chains, "mean_error_floor": chains**-0.5, "time_to_forget": time}
    return Findings(rows, facts, {"mean_and_variance": _maps(maps)})


def _maps(maps: Mapping[str, tuple[Tensor, Tensor]]) -> Figure:
    figure = Figure(figsize=(2 * len(maps), 4.2), layout="constrained")
    exact = next(iter(maps.values()))
    styles = [("Mean", "gray", -1, 1), ("Variance", "magma", 0, 2 * float(exact[1].max()))]
    for place, (row, style) in enumerate(zip(figure.subplots(2, len(maps)), styles, strict=True)):
        for axes, (label, pair) in zip(row, maps.items(), strict=True):
            drawn = axes.imshow(
                pair[place].view(SIDE, SIDE), style[1], vmin=style[2], vmax=style[3]
            )
            axes.set_axis_off()
            axes.set_title("" if place else label.replace(", step", "\nstep"), size=9)
        figure.colorbar(drawn, ax=row, label=style[0], shrink=0.8)
    return figure
