import numpy as np
import pytest

from lightning_vrld.uncertainty.error_bar import check_spread, spread_and_error
from tests.builders import ellipse_image


@pytest.mark.parametrize("count", [2, 3, 4, 5, 8])
@pytest.mark.parametrize("pairs", [False, True])
def test_std_is_the_error_of_the_mean_and_spread_that_of_a_chain(count, pairs):
    truth, scale = ellipse_image(192), 0.01 * (0.2 + np.linspace(0, 1, 192))
    noise = np.random.default_rng(0).standard_normal((count + 1, 192, 192))
    if pairs:
        shared = 0.03**0.5 * noise[1:count:2]  # A network does not mirror the twins exactly.
        own = 0.97**0.5 * noise[: count - 1 : 2]
        noise[: count - 1 : 2], noise[1:count:2] = shared + own, shared - own
    samples = truth + scale * (noise[-1] + noise[:-1])  # The truth is one more draw.
    spread, std = spread_and_error(samples, pairs)
    seen = 0.97 if pairs and count == 2 else 1  # A lone pair cannot see what its twins share.
    assert np.mean((spread / scale) ** 2) == pytest.approx(seen, abs=0.03)
    found = check_spread(samples.mean(0), std, truth)
    assert found["spread_error"] == pytest.approx(1, abs=0.03)
    assert (found["coverage_50"], found["coverage_90"]) == pytest.approx((0.5, 0.9), abs=0.02)
    ideal = check_spread(samples.mean(0), scale * np.ones_like(truth), truth)
    assert found["rank_correlation"] > 0.7 * ideal["rank_correlation"]


def test_two_pairs_show_a_second_mode_that_each_pair_hides():
    modes = np.array([1.0, 1.0, -1.0, -1.0])[:, None, None] * np.ones((8, 8))
    assert spread_and_error(modes[:2], True)[1].max() == 0
    assert spread_and_error(modes, True)[1].min() > 1
