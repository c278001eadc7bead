import math
import runpy

import pytest
import torch

from lightning_vrld import InputError, sampling
from lightning_vrld.sampling import MLVRLD, SGLD, SLVRLD, sample_density
from lightning_vrld.sampling.density import Oracle
from lightning_vrld.sampling.draws import Draws
from tests.builders import ROOT


def test_the_density_example_matches_quadrature():
    samples = runpy.run_path(str(ROOT / "examples/any_density.py"))["samples"]
    grid = torch.linspace(-4, 4, 2001)
    exact = (-((grid**2 - 1) ** 2)).softmax(0) @ grid**2
    assert float(samples.square().mean()) == pytest.approx(float(exact), abs=0.04)


def test_the_deblurring_example_improves_on_its_data():
    found = runpy.run_path(str(ROOT / "examples/deblur.py"))
    error = (found["samples"].mean(0) - found["truth"]).norm()
    assert error < 0.6 * (found["y"] - found["truth"]).norm()


def test_the_time_averaged_law_stops_each_chain_at_a_uniform_time():
    # With a constant gradient of -10, x_t = 10 t + sqrt(2) B_t, and t is uniform on [0, 3].
    def slope(x, *_):
        return torch.full_like(x, -10)

    samples = sample_density(slope, torch.zeros(40_000, 1), SGLD(1), [2.0, 1.0], time_averaged=True)
    assert float(samples.mean()) == pytest.approx(15, abs=0.15)
    assert float(samples.var()) == pytest.approx(100 * 9 / 12 + 3, rel=0.02)


def test_the_theorems_settings():
    ml, sl = sampling.plan_ml_vrld(10**4, 2, 2, 4), sampling.plan_sl_vrld(1000, 1, 1, 8)
    assert (ml.step_sizes[0], ml.estimator.p, ml.estimator.beta) == pytest.approx(
        (2.5e-4, 0.05, 0.95)
    )
    assert (sl.step_sizes[0], sl.estimator.p) == pytest.approx((1 / 400, 1 / 160))
    assert ml.estimator.large_batch_size == 20
    sgld = sampling.plan_sgld(100, 4, 1, 3, kl=4)
    assert (sgld.step_sizes[0], sgld.estimator.batch_size) == pytest.approx((0.05, 90))
    with pytest.raises(InputError, match="more steps"):
        sampling.plan_ml_vrld(2, 100, 100, 1)


def test_step_size_bounds():
    assert sampling.step_size_bound(SGLD(1), 2) == 1 / 28
    assert sampling.step_size_bound(MLVRLD(1, 0.5), 1) == pytest.approx(135**-0.5)
    assert sampling.step_size_bound(SLVRLD(1, 1, 0.5), 1, learned_prior=True) == pytest.approx(
        156**-0.5
    )


def test_the_decaying_schedule_travels_for_a_bounded_time_with_growing_batches():
    plan = sampling.plan_decaying(MLVRLD, 10_000, 0.1, p=0.5)
    assert math.fsum(plan.step_sizes) == pytest.approx(0.1 * (2.6124 - 0.02), abs=1e-4)
    first = plan.estimator(Oracle(lambda x, *_: x), torch.zeros(1), None, Draws("random", 0), 99)
    assert first.evaluations == 20  # 1 / p_k at k = 100
