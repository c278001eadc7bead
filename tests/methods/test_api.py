import deepinv
import pytest
import torch

from lightning_vrld import InputError, sample_posterior
from lightning_vrld.mri.coils import birdcage_maps
from tests.problems import (
    PRIOR,
    SIDE,
    TRUTH,
    assert_matches,
    deblurred,
)


@pytest.mark.usefixtures("one_stream")
@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_sample_posterior_on_a_deepinv_blur_at_any_scale(scale):
    samples, posterior = deblurred(200, scale)
    assert samples.shape == (200, 1, SIDE, SIDE)
    assert_matches(samples, posterior)


def test_sample_posterior_with_a_denoiser_that_is_only_a_filter():
    truth = torch.linspace(0, 1, 32).expand(1, 1, 32, 32)
    physics, median = deepinv.physics.Inpainting((1, 32, 32), 0.5), deepinv.models.MedianFilter()
    samples = sample_posterior(physics, physics.A(truth), median, 0.01, chains=2)
    assert (samples.mean(0) - truth).std() < 0.05


def test_sample_posterior_with_an_autograd_adjoint_under_inference_mode():
    physics = deepinv.physics.Tomography(8, SIDE, normalize=False)
    y = physics.A(TRUTH) + 0.1 * torch.randn_like(physics.A(TRUTH))
    with torch.inference_mode():
        samples = sample_posterior(physics, y, PRIOR, 0.1, chains=4, calls=30)
    assert (samples.mean(0) - TRUTH).norm() < 0.6 * TRUTH.norm()


def test_sample_posterior_repeats_with_its_seed_and_refuses_a_batch():
    physics = deepinv.physics.Denoising()
    runs = [sample_posterior(physics, TRUTH, PRIOR, 0.1, 2, seed, calls=5) for seed in (0, 0, 1)]
    assert torch.equal(runs[0], runs[1])
    assert not torch.equal(runs[0], runs[2])
    with pytest.raises(InputError, match="batch axis of 1"):
        sample_posterior(physics, TRUTH.expand(2, -1, -1, -1), PRIOR, 0.1)


def test_sample_posterior_draws_nothing_where_all_coil_maps_are_zero():
    inside = torch.zeros(16, 16, dtype=torch.bool)
    inside[4:12, 2:14] = True
    maps = birdcage_maps(4, (16, 16)) * inside
    physics = deepinv.physics.MultiCoilMRI(torch.ones(16, 16), maps[None])
    truth = torch.rand(1, 2, 16, 16) * inside

    def white(x, sigma):
        return (x + sigma**2) / (1 + sigma**2)

    samples = sample_posterior(physics, physics.A(truth), white, 0.01, chains=2, calls=20)
    assert not samples[..., ~inside].any()
    assert (samples - truth)[..., inside].std() < 0.02
