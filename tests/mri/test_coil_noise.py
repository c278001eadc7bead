from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_vrld import MaskSettings, PosteriorSamplingModule
from lightning_vrld.core import GaussianLikelihood
from lightning_vrld.core.likelihood import UnknownNoise
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.mri.coil_noise import Coverage, estimate_noise
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.masks import draw
from lightning_vrld.uncertainty.summary import psnr
from tests.builders import coil_kspace, kspace_scan, reconstruct

MASK = MaskSettings("equispaced", 2.5, 0.2)
MIXING = np.linalg.cholesky(0.8 + 0.2 * np.eye(6)) * np.linspace(1, 3, 6)[:, None]


def correlated(*shape):
    white = np.random.default_rng(len(shape)).normal(0, 0.03, (6, *shape, 2)) @ [1, 1j]
    return np.tensordot(MIXING, white, 1)


@pytest.mark.parametrize("kind", ["none", "equispaced", "poisson"])
def test_correlated_noise_is_whitened_from_the_data(head, kind):
    kspace = torch.from_numpy(coil_kspace(head(96), 6, noise=0) + correlated(96, 96)).cfloat()
    noise = estimate_noise(
        kspace, Coverage.of_grid(draw(MaskSettings(kind, 2.5), (96, 96))), whiten=True
    )
    whitened = noise.whitening.numpy() @ MIXING * 0.03 / noise.std
    assert np.linalg.svd(whitened)[1] == pytest.approx(np.ones(6), abs=0.15)


@pytest.mark.parametrize("kind", ["none", "equispaced", "random", "radial", "poisson"])
@pytest.mark.parametrize("coils", [2, 8])
def test_sharp_signal_does_not_pass_for_correlated_noise(head, kind, coils):
    # A thin rim has as much power at the edge of k-space as further in.
    radius = np.hypot(*np.mgrid[-48:48, -48:48])
    kspace = torch.from_numpy(coil_kspace(head(96) - 2 * (abs(radius - 40) < 0.5), coils))
    assert (
        estimate_noise(
            kspace, Coverage.of_grid(draw(MaskSettings(kind, 4), (96, 96))), whiten=True
        ).whitening
        is None
    )


def test_that_is_as_good_as_a_noise_scan(head):
    np.save(
        "a.npy",
        (coil_kspace(head(64), 6, noise=0) + correlated(64, 64)) * draw(MASK, (64, 64)).numpy(),
    )
    np.save("noise.npy", correlated(4000))
    choices = ({}, {"noise_scan": "noise.npy"}, {"whiten": False})
    results = [reconstruct("a.npy", noise_floor=False, **options) for options in choices]
    truth = torch.from_numpy(head(64))
    own, scanned, none = (psnr(torch.tensor(r.maps["reconstruction"]), truth) for r in results)
    assert own > max(scanned - 0.5, none + 1)
    assert ["whitened" in result.row["assumed"] for result in results] == [True, False, False]


@pytest.mark.parametrize("error", [0.6, 1.6])
def test_a_wrong_first_estimate_of_the_noise_is_refitted_and_the_floor_with_it(head, error):
    np.save("a.npy", coil_kspace(np.pad(head(48), 8), 6, noise=0.02))
    scan, module = kspace_scan("a.npy", MASK), PosteriorSamplingModule("mri", options={"calls": 20})
    factor = error * 0.02 / scan.facts["noise_std"]
    scan = replace(scan, noise_std=factor * scan.noise_std, floor=factor * scan.floor)
    problem = module.normalise(scan)
    *_, last = run_groups(module.method, problem, range(1), 1)
    x = last.chains.position
    assert float(scan.residuals(problem, x)) * error == pytest.approx(1, abs=0.05)
    assert float(scan.images(problem, x)[0, :5].mean() / scan.target[:5].mean()) == pytest.approx(
        1, abs=0.1
    )


def test_a_noise_level_that_is_given_is_kept(head):
    np.save("a.npy", coil_kspace(head()))
    problem = PosteriorSamplingModule("mri").normalise(kspace_scan("a.npy", noise_std=0.01))
    assert problem.likelihood.given(problem.guesses(1), 1e-9) is problem.likelihood


@pytest.mark.parametrize("curvature", [0.1, 0.9, 100.0])
def test_each_chain_gets_the_tempered_gradient_of_its_own_variance(curvature):
    operator = MultiCoil(birdcage_maps(3, (8, 9)), torch.rand(8, 9) < 0.6, 2)
    x, all_ = torch.randn(2, 2, 8, 9) * torch.tensor([1.0, 3.0]).view(2, 1, 1, 1), (0, 1, 2)
    y = torch.randn(3, len(operator.points), dtype=torch.cfloat)
    refitted = UnknownNoise(operator, y, 1.0).given(x, 0.1).tempered((all_,), curvature)
    for chain, gradient in zip(x.split(1), refitted.gradient(x, all_).split(1), strict=True):
        variance = float(torch.view_as_real(operator.forward(chain) - y).square().mean())
        fixed = GaussianLikelihood(operator, y, variance).tempered((all_,), curvature)
        torch.testing.assert_close(gradient, fixed.gradient(chain, all_))


def test_refitting_two_sets_never_waits_for_the_device():
    meta = torch.device("meta")
    operator = MultiCoil(birdcage_maps(3, (8, 18)), torch.ones(8, 9).bool(), 2, meta)
    x, y = torch.empty(2, 2, 8, 18, device=meta), torch.ones(3, 72, dtype=torch.cfloat)
    assert UnknownNoise(operator, y, 1.0).given(x, 0.1).gradient(x, (0, 2)).shape == x.shape
