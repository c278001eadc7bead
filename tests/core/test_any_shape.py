"""Operators take images of any shape, and chains carry the scanner's parameters."""

from collections import deque

import pytest
import torch

from lightning_vrld.core import GaussianLikelihood, Operator, Problem
from lightning_vrld.core.likelihood import UnknownNoise
from lightning_vrld.methods.annealed import Fast
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.sampling.draws import Draws
from lightning_vrld.sampling.estimators import SGLD

NOISE, SPREAD = 0.1, 0.2


class Copies(Operator):
    """Each of two blocks sees the whole image. The second has an unknown gain."""

    def __init__(self, shape):
        super().__init__(shape, 2, torch.device("cpu"))

    def gains(self, part):
        gain = self.parameters.get("gain", torch.ones(1))
        return torch.stack([torch.ones_like(gain), gain], 1)[:, list(part), None]

    def _measure(self, x, part):
        return x.flatten(1)[:, None] * self.gains(part)[: len(x)]

    def _add_adjoint(self, total, residual, part):
        total += (residual * self.gains(part)[: len(total)]).sum(1).view_as(total)


class Miscalibrated(Copies):
    def fit(self, x, y):
        return {"gain": (x.flatten(1) @ y[1]) / (x.flatten(1) @ y[0])}


def problem_of(operator, gain=1.0, likelihood=GaussianLikelihood):
    x = SPREAD * torch.randn(operator.shape).flatten()
    y = torch.stack([x, gain * x]) + NOISE * torch.randn(2, len(x))

    def denoiser(x, sigma):
        return x * SPREAD**2 / (SPREAD**2 + sigma**2)

    data = likelihood(operator, y, NOISE**2)
    return Problem(data, denoiser, torch.zeros(operator.shape), SGLD(2), Draws("spaced", 0))


def samples_of(problem):
    (last,) = deque(run_groups(Fast.paced(calls=64), problem, range(3), 3), 1)
    return last.chains.position


@pytest.mark.parametrize("shape", [(1, 4096), (1, 16, 16, 16), (2, 4, 8, 8, 8)])
def test_a_volume_or_a_series_gets_its_gaussian_posterior(shape):
    problem, variance = problem_of(Copies(shape)), 1 / (2 / NOISE**2 + 1 / SPREAD**2)
    mean = variance / NOISE**2 * problem.likelihood.y.sum(0).view(shape)
    assert float((samples_of(problem) - mean).square().mean()) == pytest.approx(variance, rel=0.1)


def test_the_noise_level_is_refitted_alike_in_any_shape():
    found = []
    for shape in ((1, 64, 64), (2, 4, 8, 8, 8)):
        torch.manual_seed(0)
        found.append(samples_of(problem_of(Copies(shape), likelihood=UnknownNoise)).flatten(1))
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)


def test_a_scanners_gain_is_fitted_and_outlives_a_snapshot():
    problem = problem_of(Miscalibrated((1, 64, 64)), gain=1.5)
    groups = [(g.chains, g.snapshots()) for g in run_groups(Fast(), problem, [0], 1)]
    whole, (halfway, saved) = groups[-1][0], groups[15]
    assert float(whole.parameters["gain"]) == pytest.approx(1.5, rel=0.1)
    assert saved[0]["scanner.gain"] == halfway.parameters["gain"]
    (resumed,) = deque(run_groups(Fast(), problem, [0], 1, saved), 1)
    assert torch.equal(resumed.chains.position, whole.position)


def test_an_operators_norm_follows_its_parameters():
    operator = Copies((1, 8))
    assert operator.norm() == pytest.approx(2, rel=0.05)
    assert operator.at({"gain": torch.tensor([3.0])}).norm() == pytest.approx(10, rel=0.05)
