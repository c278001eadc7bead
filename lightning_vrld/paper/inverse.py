"""Study 2: a 2-D inverse problem with a bimodal prior, a noisy likelihood and a perturbed score."""

import torch
from torch import Tensor
from tqdm import tqdm

from lightning_vrld.paper import arms, fisher
from lightning_vrld.paper.arms import Arm, Findings
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.sampling.schedules import PaperSchedule
from lightning_vrld.system.seeding import derive_seed, generator

NOISE = 10.0
SCORE_ERROR = 2.5
PRIOR = GaussianMixture(
    torch.tensor([0.5, 0.5]).double(),
    torch.tensor([[-20, -20], [20, 20]]).double(),
    torch.tensor([[[10, 4], [4, 10]], [[12, -6], [-6, 12]]]).double(),
)


def draw_problem(seed: int) -> tuple[Tensor, Tensor]:
    """Return a measuring row (1, 2) of norm 1, and its noisy reading (1,) of a prior sample."""
    random = generator(seed, 3)
    matrix = torch.rand(1, 2, generator=random).double() * 2 - 1
    matrix /= matrix.norm()
    return matrix, matrix @ PRIOR.sample(1, random)[0] + torch.randn(1, generator=random)


def _curve(arm: Arm, chains: int, seed: int) -> list[tuple[int, float]]:
    matrix, y = draw_problem(seed)
    posterior, errors = PRIOR.posterior(matrix, y, 1.0), generator(seed, 4)

    def denoiser(x: Tensor, sigma: float) -> Tensor:
        error = torch.empty_like(x).normal_(generator=errors).clamp(-SCORE_ERROR, SCORE_ERROR)
        return PRIOR(x, sigma) + sigma**2 * error

    # The paper anneals to sigma = 0, where a denoiser holds no score. 0.01 is as good as zero here.
    levels = PaperSchedule(arm.step_size, 1600, 10, sigma_min=0.01, decay=0.975, alpha=10).levels()
    oracle = arms.noisy(lambda x: (x @ matrix.T - y) @ matrix, NOISE)
    states = arms.looks(
        arm, oracle, arms.uniform_starts(chains, 2, seed, torch.float64), levels, seed, 12, denoiser
    )
    return [(s.block_evaluations, fisher.by_mixture(s.position, posterior)) for s in states]


def study(quick: bool, seed: int, chains: int | None = None) -> Findings:
    """Run each arm for 1600 steps, with 1000 chains on each of 20 problems."""
    usual, problems = (500, 2) if quick else (1000, 20)
    chains = chains or usual
    seeds = [derive_seed(seed, number) for number in range(problems)]
    rows, curves = [], {}
    for arm in tqdm(arms.both_forms(0.01, 0.004), "methods"):
        runs = torch.tensor([_curve(arm, chains, draw) for draw in seeds])
        curves[arm.label] = runs.mean(0)
        rows.append(
            {
                "method": arm.label,
                "gradient_evaluations": float(runs[:, -1, 0].mean()),
                "fisher_information": float(runs[:, -1, 1].mean()),
                "median_fisher_information": float(runs[:, -1, 1].median()),
            }
        )
    posteriors = [PRIOR.posterior(*draw_problem(draw), 1.0) for draw in seeds]
    floors = [fisher.by_mixture(p.sample(chains, generator(seed, 5)), p) for p in posteriors]
    floor = sum(floors) / problems
    facts = {"chains": chains, "problems": problems, "fisher_floor": floor}
    return Findings(rows, facts, {"fisher_information": arms.convergence_plot(curves, floor)})
