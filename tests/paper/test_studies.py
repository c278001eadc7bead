import json
from pathlib import Path

import pytest
import torch

from lightning_vrld.cli import main
from lightning_vrld.paper import arms, fisher, image, inverse, mixture
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.system.seeding import generator


def test_the_mixture_study_has_the_known_mode_variances():
    assert main(["experiment", "mixture", "--quick", "--output", "out"]) == 0
    results = json.loads(Path("out/results.json").read_text())
    variances = [row["mode_variance"] for row in results["methods"]]
    assert variances == pytest.approx([2.525, 1.136, 1.48, 1.46, 2.66, 1.30], rel=0.08)
    # The kernel halves a unit Gaussian's score, which costs 2 * (1/2)^2.
    assert results["fisher_floor"] == pytest.approx(0.5, abs=0.08)
    assert len(list(Path("out/figures").glob("*.png"))) == 2


def test_the_cheap_gradient_is_the_mixtures_score():
    x = 20 * torch.randn(200, 2)
    torch.testing.assert_close(
        mixture.potential_gradient(x), -mixture.TARGET.score(x), atol=0.01, rtol=0
    )


def test_fisher_information_of_a_shifted_mixture_is_the_closed_form():
    means, covariances = inverse.PRIOR.means, 9 * torch.eye(2).double().expand(2, 2, 2)
    target, shifted = (
        GaussianMixture(inverse.PRIOR.weights, means + d, covariances) for d in (0, 3)
    )
    found = fisher.by_mixture(shifted.sample(20_000, generator(0)), target)
    assert found == pytest.approx(2 * (3 / 9) ** 2, rel=0.05)


def test_the_inverse_study_comes_close():
    rows = inverse.study(quick=True, seed=0).rows
    assert len(rows) == 6
    # Chains start near 1000. Those with the smaller step have not quite arrived.
    assert max(row["fisher_information"] for row in rows[:3]) < 0.2
    assert max(row["fisher_information"] for row in rows[3:]) < 3


def test_the_image_study_finds_the_mean_and_sl_vrld_is_no_wider_than_sgld(monkeypatch):
    # The inverse study runs all six arms. Here each takes seconds.
    monkeypatch.setattr(image, "both_forms", lambda *steps: arms.both_forms(*steps)[:3:2])
    sgld, storm = image.study(quick=True, seed=0).rows
    assert storm["variance_ratio"] < sgld["variance_ratio"]
    assert storm["mean_error"] < 0.5


def test_chains_have_forgotten_their_start_after_that_time_and_not_long_before():
    covariance = torch.tensor([[2.0, 1.0], [1.0, 1.0]]).double()
    start = arms.uniform_starts(100, 2, 0, torch.float64)
    time = image.time_to_forget(covariance, start)
    left = [start @ torch.matrix_exp(-t * covariance.inverse()) for t in (time, 0.9 * time)]
    after, before = (own.square().sum(1).mean() / covariance.trace() for own in left)
    assert after < image.MEMORY < before
