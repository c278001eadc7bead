"""The samplers against posteriors that are known in closed form."""

from functools import cache

import deepinv
import pytest
import torch

from lightning_vrld import DivergenceError, LikelihoodSettings, sample_posterior
from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.core.problem import Problem
from lightning_vrld.methods.table import build_method
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.reconstructor import Reconstructor
from lightning_vrld.sampling.schedules import PaperSchedule
from lightning_vrld.system.seeding import generator
from tests.builders import dense
from tests.problems import (
    PRIOR,
    SIDE,
    assert_matches,
    gaussian_problem,
    mixture_weight_gap,
    solve,
)
from tests.tarp import tarp_gap


@pytest.mark.parametrize("scan", ["mri", "ct"])
@pytest.mark.parametrize("estimator", ["sgld", "ml_vrld", "sl_vrld", "full"])
def test_the_fast_defaults_sample_a_gaussian_posterior(scan, estimator):
    problem, _, posterior = gaussian_problem(scan, estimator=estimator)
    last = solve(problem, "fast", 200)
    assert last.network_evaluations == 32
    assert_matches(last.position, posterior)


@pytest.mark.parametrize("scan", ["mri", "ct"])
@pytest.mark.parametrize("calls", [10, 16, 100, 300])
def test_any_number_of_calls_gives_a_gaussian_posterior_its_variance(scan, calls):
    problem, _, posterior = gaussian_problem(scan)
    assert_matches(solve(problem, "fast", 200, calls=calls).position, posterior)


@pytest.mark.parametrize(("scan", "noise"), [("mri", 0.02), ("lines", 0.05), ("lines", 0.01)])
@pytest.mark.parametrize("calls", [10, 32, 100])
def test_coasting_chains_keep_a_gaussian_posteriors_variance(scan, noise, calls):
    problem, _, posterior = gaussian_problem(scan, noise, estimator="full")
    method = Reconstructor(options={"calls": calls, "temperature": 1}).method
    assert method.duration > 2 * method.friction
    samples = solve(problem, "fast", 200, **vars(method)).position
    assert_matches(samples, posterior, variance=0.1)


@pytest.mark.parametrize("subsets", [{"batch_size": 2}, {"coil_energy": None}])
def test_chains_do_not_coast_on_subsets_of_the_coils(subsets):
    method = Reconstructor(likelihood=LikelihoodSettings(**subsets)).method
    assert (method.duration, method.friction) == (1.2, 1.5)


@pytest.mark.usefixtures("one_stream")
@pytest.mark.parametrize(("reach", "spread", "noise"), [(1, 0.1, 0.03), (3, 0.2, 0.005)])
def test_the_defaults_hold_on_gaussian_posteriors_that_they_were_not_fitted_on(
    reach, spread, noise
):
    grid = torch.cartesian_prod(torch.arange(10.0), torch.arange(14.0))
    covariance = spread**2 / (1 + torch.cdist(grid, grid) / reach)
    prior = GaussianMixture(torch.ones(1), torch.full((1, 140), 0.2), covariance[None])
    physics = deepinv.physics.Inpainting((1, 10, 14), 0.4)
    y = physics.A(prior.sample(1, generator(1)).view(1, 1, 10, 14))
    y = y + physics.A(noise * torch.randn_like(y))
    exact = prior.posterior(dense(physics.A, (1, 10, 14)), y.flatten(), noise**2)
    assert_matches(sample_posterior(physics, y, prior, noise, 300), exact)


@pytest.mark.parametrize("estimator", ["sgld", "ml_vrld", "sl_vrld"])
def test_the_papers_recipe_samples_a_gaussian_posterior(estimator):
    problem, _, posterior = gaussian_problem("mri", 0.1, estimator=estimator)
    options = {"step_size": 5e-4, "steps": 1200, "sigma_max": 1, "decay": 0.95, "alpha": 10}
    assert_matches(solve(problem, "paper", 100, **options).position, posterior)


def test_the_papers_schedule_is_as_published():
    levels = PaperSchedule(5e-6).levels()
    assert (len(levels), levels[0].sigma, levels[-1].sigma) == (5000, 348, 0.01)
    assert levels[100].sigma == pytest.approx(348 * 0.99**100)
    assert levels[100].prior_weight == pytest.approx(5e-6 * 1e4)  # step * alpha_k / sigma_k^2


def test_a_step_far_too_large_stops_at_once():
    with pytest.raises(DivergenceError, match="by step 10: the step size is too large"):
        solve(gaussian_problem("mri")[0], "paper", 1, step_size=1.0)


@pytest.mark.usefixtures("one_stream")
@pytest.mark.parametrize("weights", [(0.5, 0.3, 0.2), (0.1, 0.8, 0.1)])
def test_a_mixture_posterior_has_its_weights(weights):
    assert mixture_weight_gap(0.0, weights) < 0.05


EARLY = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A weight is 0.11 off: annealing weighs modes where they part, and no lower.",
)


@pytest.mark.parametrize("reading", [-0.1, pytest.param(0.2, marks=EARLY)])
def test_a_mixture_posterior_has_its_weights_where_the_data_favour_a_mode(reading):
    assert mixture_weight_gap(reading) < 0.05


def test_tarp_passes_the_sampler_and_fails_a_cold_or_blind_one():
    problems, chains = 400, 9
    problem, _, _ = gaussian_problem("mri")
    operator, truths = problem.likelihood.operator, PRIOR.sample(problems, generator(5))
    data = operator.forward(truths.view(-1, 1, SIDE, SIDE))
    data += 0.02 * 2**0.5 * torch.randn_like(data)
    guesses = operator.adjoint(data)

    # One run serves all problems: chains of equal data differ from the rest by a fixed gradient.
    @cache
    def pull(subset):
        kept = torch.zeros(operator.blocks, 1).index_fill(0, torch.tensor(subset), 1)
        return operator.adjoint(data * kept).repeat_interleave(chains, 0)

    class Many(GaussianLikelihood):
        def gradient(self, x, subset, share=1.0):
            weight = self.tempering * operator.blocks / len(subset)
            return super().gradient(x, subset, 0) - share * weight * pull(subset)

    many = Problem(
        Many(operator, data[0], 0.02**2), PRIOR, 0 * guesses[0], problem.estimator, problem.draws
    )
    samples = solve(many, "fast", problems * chains).position.view(problems, chains, -1)
    references = guesses.flatten(1)
    mean = samples.mean(1, keepdim=True)
    blind = PRIOR.sample(problems * chains, generator(6)).view(problems, chains, -1)
    limit = 1.63 / problems**0.5
    assert tarp_gap(samples, truths, references) < limit
    assert tarp_gap(mean + 0.7 * (samples - mean), truths, references) > 2 * limit
    assert tarp_gap(blind, truths, references) > 2 * limit


@pytest.mark.parametrize("name", ["fast", "paper"])
def test_a_length_is_known_without_building_the_schedule(name, monkeypatch):
    # It is asked for at every level, so building it each time would make a run quadratic.
    method = build_method(name, {})
    built = len(method.levels())
    monkeypatch.setattr(type(method), "levels", None)
    assert method.length == built
