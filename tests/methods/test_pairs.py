"""Antithetic pairs, and the error bar that is made from them."""

import deepinv
import pytest
import torch

from lightning_vrld import sample_posterior
from tests.builders import WITH_TOY, stored
from tests.problems import PRIOR, TRUTH, assert_matches, gaps, gaussian_problem, solve


def test_one_pair_gives_a_gaussian_posteriors_mean_and_each_twin_is_a_sample():
    problem, _, posterior = gaussian_problem("mri")
    samples = solve(problem, "fast", 400, pairs=True).position
    assert gaps(samples[:2], posterior)[1] < 0.1  # Two independent chains would give 0.7.
    assert_matches(samples[::2], posterior)
    assert_matches(samples[1::2], posterior)


@pytest.mark.parametrize(("options", "expected"), [({}, 0), ({"pairs": True}, -1)])
def test_sample_posterior_is_independent_unless_pairs_are_asked_for(options, expected):
    physics = deepinv.physics.Denoising()
    samples = sample_posterior(physics, TRUTH, PRIOR, 0.1, 100, calls=12, **options)
    centred = samples - samples.mean(0)
    correlation = (centred[::2] * centred[1::2]).mean() / centred.square().mean()
    assert float(correlation) == pytest.approx(expected, abs=0.05)


def test_an_odd_count_adds_a_chain_to_the_same_pair(predict):
    options = (
        WITH_TOY,
        "--data.image_size=32",
        "--model.save_samples=true",
        "--model.runtime.bfloat16=false",
    )
    for count in (2, 3):
        predict("mri.yaml", *options, f"--model.chains={count}", output=str(count))
    two, three = (torch.from_numpy(stored(f, "samples")["embedded_mri"][0]) for f in "23")
    assert len(three) == 3
    torch.testing.assert_close(three[:2], two, atol=0.05, rtol=0)
