"""Each baseline on a problem whose answer is known."""

from dataclasses import replace

import deepinv
import pytest
import torch

from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.core.problem import Problem
from lightning_vrld.methods.any_physics import DeepinvOperator
from lightning_vrld.methods.diffusion import guidance
from lightning_vrld.sampling import SGLD
from lightning_vrld.sampling.draws import Draws
from tests.builders import dense
from tests.problems import PRIOR, SIDE, assert_matches, gaussian_problem, solve


def real_data(problem):
    return torch.view_as_real(problem.likelihood.y).flatten()


@pytest.mark.parametrize("scan", ["mri", "ct"])
def test_preconditioned_ula_finds_the_posterior(scan):
    problem, _, posterior = gaussian_problem(scan, estimator="full")
    # Its steps of 0.5 are large enough to widen a Gaussian by up to a third.
    assert_matches(solve(problem, "pula", 100).position, posterior, variance=0.34, mean=0.25)


def test_pnp_dm_finds_the_posterior():
    problem, _, posterior = gaussian_problem("mri", 0.05)
    found = solve(problem, "pnp_dm", 60, rho_min=0.02, rounds=150).position
    assert_matches(found, posterior, variance=0.25, mean=0.3)


@pytest.mark.parametrize("name", ["red", "pnp_fista"])
def test_red_and_pnp_reach_the_fixed_point_of_a_linear_denoiser(name):
    problem, matrix, _ = gaussian_problem("mri", estimator="full")
    eye, smooth = torch.eye(SIDE**2), dense(lambda x: PRIOR(x, 0.1), (1, SIDE, SIDE))
    norm = problem.likelihood.operator.norm()
    weight = 0.5 * 0.1**2 * norm / problem.likelihood.variance
    found = solve(problem, name, 1, steps=400, weight=weight, sigma=0.1, step_size=0.8).position
    normal, prior_weight = matrix.T @ matrix / norm, matrix.T @ real_data(problem) / norm
    if name == "red":
        exact = torch.linalg.solve(normal + 0.5 * (eye - smooth), prior_weight)
    else:
        relaxed = 0.6 * eye + 0.4 * smooth
        exact = torch.linalg.solve(
            eye - relaxed @ (eye - 0.8 * normal), 0.8 * relaxed @ prior_weight
        )
    assert (found.flatten() - exact).norm() < 1e-3 * exact.norm()


def test_tv_shrinks_a_step_by_the_known_amount():
    step = torch.zeros(1, 1, 8, 8)
    step[..., 4:] = 1
    operator = DeepinvOperator(deepinv.physics.Denoising(), step)
    likelihood = GaussianLikelihood(operator, operator.flat(step)[0], 1.0)
    problem = Problem(likelihood, PRIOR, step[0], SGLD(1), Draws("spaced", 0))
    # Each side of the edge moves by the weight over its width.
    expected = step * (1 - 2 * 0.02 / 4) + 0.02 / 4
    found = solve(problem, "tv", 1, weight=0.02).position
    torch.testing.assert_close(found, expected, atol=0.002, rtol=0)


def test_dps_guidance_is_autograds_even_under_inference_mode():
    problem, matrix, _ = gaussian_problem("mri")
    x = torch.randn(2, 1, SIDE, SIDE, requires_grad=True)
    norms = (PRIOR(x, 0.3).flatten(1) @ matrix.T - real_data(problem)).norm(dim=1)
    (expected,) = torch.autograd.grad(norms.sum(), x)
    with torch.inference_mode():
        found = guidance(problem, x.detach(), 0.3, (0, 1, 2, 3))[1]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


def test_dps_with_no_guidance_draws_from_the_prior_and_with_it_nears_the_posterior():
    problem, _, posterior = gaussian_problem("mri")
    assert_matches(solve(problem, "dps", 200, steps=300, weight=1e-9).position, PRIOR)
    guided = solve(problem, "dps", 30, steps=300, weight=0.1).position.flatten(1).mean(0)
    assert (guided - posterior.means[0]).norm() < 0.25 * posterior.means[0].norm()


@pytest.mark.parametrize(("name", "calls"), [("tv", 0), ("red", 5), ("pnp_fista", 5)])
def test_costs_are_counted_for_the_batch(name, calls):
    problem = gaussian_problem("ct")[0]
    for batch in (2, 12):
        last = solve(replace(problem, estimator=SGLD(batch)), name, 1, steps=5)
        assert (last.network_evaluations, last.block_evaluations) == (calls, 5 * batch)
