"""The check on Gaussian problems, where the true error bar is known."""

from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator, cg

from lightning_vrld import MaskSettings, PosteriorSamplingModule, ScanDataModule
from lightning_vrld.config import DataOptions, LikelihoodSettings
from lightning_vrld.core import HOST, GaussianLikelihood, Problem
from lightning_vrld.measurements import SimulatedCt, SimulatedMri
from lightning_vrld.methods.annealed import Fast
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.methods.normalising import estimator_for
from lightning_vrld.sampling.draws import Draws
from lightning_vrld.uncertainty.self_check import BANDS, EDGES, Finding
from tests.ct_files import exact, noisy, scan_of

SIDE = 96
RADII = torch.fft.fftfreq(SIDE)[:, None].hypot(torch.fft.fftfreq(SIDE))
POWER = 0.1 / (1 + (RADII / 0.15) ** 2)
SCANS = {
    "mri": (SimulatedMri.of(None, DataOptions(coils=2, mask=MaskSettings("random", 3))), 0.01),
    "ct": (SimulatedCt.of(None, DataOptions(views=36)), 0.3),
}


def filtered(x, gain):
    return torch.fft.ifft2(torch.fft.fft2(x) * gain).real


def posed(kind, wider, noisier):
    """Pose a scan whose image is `wider`, and whose noise is `noisier`, than is believed."""
    simulation, noise = SCANS[kind]
    operator = simulation._operator((SIDE, SIDE), HOST)
    y = operator.forward(filtered(torch.randn(1, 1, SIDE, SIDE), POWER.sqrt()))[0]
    y = wider * y + noisier * noise * torch.randn_like(y) * (1 + y.is_complex()) ** 0.5
    scan = simulation._scan(operator, y, noise_std=noise, seed=0, facts={})
    problem = Problem(
        GaussianLikelihood(operator, y, noise**2),
        lambda x, sigma: filtered(x, POWER / (POWER + sigma**2)),
        scan.guess[None],
        estimator_for(LikelihoodSettings(), operator.blocks, operator.batch_size()),
        Draws("spaced", 0),
    )
    return problem, scan.holdout(problem)


def shortfall(kind, wider, noisier):
    problem, holdout = posed(kind, wider, noisier)
    groups = run_groups(Fast(sigma_max=2.0), holdout.applied(problem), range(2), 2, pairs=True)
    finding = Finding.of(holdout, problem, deque(groups, maxlen=1)[0].chains.position)
    return finding.shortfall[2:6].mean()  # The bands with many data, well above the noise.


@pytest.mark.parametrize("kind", SCANS)
@pytest.mark.parametrize("wider", [0.7, 1, 2])
def test_the_check_finds_how_much_wider_the_truth_is_than_the_prior(kind, wider):
    found = np.mean([shortfall(kind, wider, wider) for _ in range(5)]) ** 0.5
    assert found == pytest.approx(wider, rel=0.12)


def images_share(kind):
    """Return the share of the exact posterior's error, on left-out data, that is not from noise."""
    problem, holdout = posed(kind, 0, 1)  # Its data are noise alone.
    whole, kept = problem.likelihood.operator, holdout.applied(problem).likelihood

    def mean(y):
        def precision(values):
            x = torch.from_numpy(values).float().view(1, 1, SIDE, SIDE)
            prior_weight = kept.operator.adjoint(kept.operator.forward(x)) / kept.variance
            return (prior_weight + filtered(x, 1 / POWER)).flatten().numpy()

        prior_weight = kept.operator.adjoint(y).flatten().numpy() / kept.variance
        found, status = cg(
            LinearOperator((SIDE**2,) * 2, precision, dtype="f4"), prior_weight, rtol=1e-6
        )
        assert status == 0
        return torch.from_numpy(found).view(1, 1, SIDE, SIDE)

    image = filtered(torch.randn(1, 1, SIDE, SIDE), POWER.sqrt())
    errors = torch.cat([mean(kept.operator.forward(image)) - image, mean(kept.y[None])])
    shares = []
    for low, high in pairwise(EDGES[1:]):  # The bands that `shortfall` averages.
        misses = whole.forward(filtered(errors, (low < RADII) & (high > RADII)))
        own, noises = (misses * holdout.left_out).abs().square().flatten(1).sum(1)
        shares.append(float(own / (own + noises)))
    return np.mean(shares)


@pytest.mark.parametrize("kind", SCANS)
def test_a_wider_image_alone_scales_only_its_own_share_of_the_error(kind):
    def found(wider):
        torch.manual_seed(0)  # One draw scatters by up to 10%, and that cancels in a ratio.
        return shortfall(kind, wider, 1)

    share, right = images_share(kind), found(1)
    for wider in (0.7, 2):
        expected = (share * wider**2 + 1 - share) ** 0.5
        assert (found(wider) / right) ** 0.5 == pytest.approx(expected, rel=0.12)


def test_the_bands_count_as_they_do_in_the_spread_and_nothing_is_narrowed():
    waves = np.cos(2 * np.pi * np.outer([4, 44], np.arange(100) / 100))[:, None] * np.ones((99, 1))
    finding = Finding(np.array([16, 16, 1, 1, 1, 1, 0.25]), np.linspace(1, 0, BANDS), "some")
    error = np.full((99, 100), 3.0)
    coarse, fine = (finding.applied(np.stack([w, -w]), error, np.array(4.0)) for w in waves)
    np.testing.assert_allclose(coarse[0], 3 * 4**0.75)
    assert coarse[1]["holdout_ratio"] == pytest.approx(5 / np.hypot(3 * 4**0.75, 4))
    np.testing.assert_array_equal(fine[0], error)
    assert fine[1]["holdout_ratio"] > 1
    assert (coarse[1]["holdout_sight"], fine[1]["holdout_sight"]) == pytest.approx((5 / 6, 0))


@pytest.mark.parametrize("kind", ["mri", "ct"])
def test_left_out_data_never_reach_the_check(kind):
    model = PosteriorSamplingModule()
    task = ScanDataModule(kind, None, 32, coils=4, views=24).tasks[0]
    scan, operator = task.scan(), task.measurement._operator((32, 32), HOST)
    left_out = scan.holdout(model.normalise(scan)).left_out

    def given(y):
        own = task.measurement._scan(operator, y, noise_std=scan.noise_std, seed=0, facts={})
        own = replace(own, scale_by=scan.guess)
        problem = own.holdout(whole := model.normalise(own)).applied(whole)
        return problem.guess, problem.likelihood.y

    torch.testing.assert_close(given(scan.y + 5 * left_out), given(scan.y))
    assert not torch.allclose(given(scan.y + 5 * ~left_out)[0], given(scan.y)[0], atol=0.01)


@pytest.mark.parametrize("detectors", [96, 40])
def test_a_sinograms_start_is_made_again_from_the_views_that_are_kept(detectors):
    values, kept = noisy(exact(detectors=detectors)), np.arange(60) % 2 == 0
    whole, half = (scan_of(own, centre=(detectors - 1) / 2) for own in (values, values[kept]))
    again, expected = whole.output(whole.start_from(kept)), half.output(half.guess)
    assert whole.start_from(kept).shape == whole.guess.shape
    assert (again - expected).norm() < 0.2 * (whole.output(whole.guess) - expected).norm()
