import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld.core.likelihood import UnknownNoise
from lightning_vrld.mri.nufft import Nufft, density
from lightning_vrld.mri.trajectory import NonCartesian, Trajectory
from tests.builders import dense
from tests.raw_files import exact_samples, radial, white


@given(st.integers(5, 70), st.integers(5, 70), st.integers(0, 99))
def test_it_is_the_exact_sum_even_just_past_the_edge(height, width, seed):
    positions = np.random.default_rng(seed).uniform(-0.52, 0.52, (200, 2)) * (height, width)
    images = white(2, 3, height, width, seed=seed)
    found = Nufft(torch.tensor(positions), (height, width)).forward(torch.tensor(images))
    expected = exact_samples(images, positions)
    assert np.linalg.norm(found.numpy() - expected) < 1e-3 * np.linalg.norm(expected)


def test_the_density_is_the_ramp_where_spokes_are_close_and_one_on_a_grid():
    positions = torch.tensor(radial(100, 48)).flatten(0, 1)
    radius = positions.norm(dim=1)
    inner = (radius > 2) & (radius < 20)
    ramp = 2 * 100 / (math.pi * radius)
    torch.testing.assert_close(density(positions, (48, 48))[inner], ramp[inner], rtol=0.05, atol=0)
    grid = torch.cartesian_prod(torch.arange(-8.0, 8), torch.arange(-5.0, 6))[::3]
    assert density(grid, (16, 11)).tolist() == pytest.approx([1] * len(grid), abs=0.01)


def tempered_curvatures(variance=0.2):
    """Return an operator, and two chains' Hessians when tempered to a curvature of 60."""
    positions = torch.tensor(radial(16, 12)).flatten(0, 1)
    operator = NonCartesian(torch.ones(1, 12, 12) + 0j, Trajectory(positions, (12, 12)), 2)
    fitted = variance * torch.tensor([0.5, 1.5]).view(2, 1, 1, 1)
    likelihood = UnknownNoise(operator, torch.empty(0), variance, refitted=fitted)
    likelihood = likelihood.tempered(((0,),), 60.0)
    first, second = (
        dense(
            lambda x, n=n: torch.stack(
                [likelihood.gradient(torch.stack([i, i]), (0,))[n] for i in x]
            ),
            (2, 12, 12),
        )
        for n in (0, 1)
    )
    return operator, first, second


def test_tempering_uses_all_the_curvature_that_it_is_allowed_where_noise_limits_no_weight():
    for matrix in tempered_curvatures(1e-4)[1:]:
        # The scale comes from ten Lanczos steps, which fall a little short of the top eigenvalue.
        assert torch.linalg.eigvalsh(matrix)[-1] == pytest.approx(60, rel=0.05)


def test_tempering_holds_back_the_crowded_centre_alone_and_each_chain_keeps_its_noise():
    operator, first, second = tempered_curvatures()
    assert torch.linalg.eigvalsh(first)[-1] <= 60 < operator.norm() / 0.1 / 2
    # A wave at the edge of k-space feels the whole weight.
    wave = (
        torch.hann_window(12)[:, None] * torch.hann_window(12) * (-1) ** torch.arange(12)
    ).expand(1, 2, -1, -1)
    whole = float(operator.forward(wave).abs().square().sum())
    for matrix, variance in ((first, 0.1), (second, 0.3)):
        assert wave.flatten() @ matrix @ wave.flatten() == pytest.approx(whole / variance, rel=0.02)
