from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld import load_prior
from lightning_vrld.priors.learned import EquivariantDenoiser
from lightning_vrld.sampling.schedules import FastSchedule

SIGMAS = [level.sigma for level in FastSchedule().levels()]


@given(st.integers(3, 9), st.integers(3, 9), st.floats(1e-3, 400))
def test_a_denoiser_that_favours_no_direction_is_left_as_it_is(height, width, sigma):
    def blur(x, sigma):
        return F.avg_pool2d(x, 3, 1, 1) / (1 + sigma)

    x = torch.randn(2, 2, height, width)
    torch.testing.assert_close(EquivariantDenoiser(blur)(x, sigma), blur(x, sigma))


def test_an_error_to_one_side_goes_to_all_eight_sides_over_the_levels():
    point = F.pad(torch.ones(1, 1, 1, 1), (3, 3, 3, 3))
    displaced = EquivariantDenoiser(lambda x, _: x.roll((1, 2), (-2, -1)))
    places = [displaced(point, sigma)[0, 0].nonzero()[0] - 3 for sigma in SIGMAS]
    knights_moves = {(a, b) for a in (-2, -1, 1, 2) for b in (-2, -1, 1, 2) if abs(a) != abs(b)}
    assert {tuple(place.tolist()) for place in places} == knights_moves


@pytest.mark.parametrize("allowed", [False, True])
def test_only_a_prior_that_allows_it_is_turned_and_every_chain_alike(allowed):
    network, x = load_prior("brain"), torch.randn(2, 1, 16, 24)
    network.spec = replace(network.spec, any_orientation=allowed)
    denoiser = network.prepared(torch.device("cpu"), bfloat16=False)
    same = [torch.allclose(denoiser(x, s), network(x, s), atol=1e-5) for s in SIGMAS[:4]]
    assert all(same) != allowed
    assert torch.equal(denoiser(x, SIGMAS[0])[1:], denoiser(x[1:], SIGMAS[0]))
