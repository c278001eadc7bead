"""Each of the likelihood's options reaches the problem that is sampled."""

import pytest
import torch

from lightning_vrld import LikelihoodSettings, PosteriorSamplingModule, ScanDataModule
from lightning_vrld.sampling import SLVRLD
from tests.builders import dense


def posed(scan="ct", **settings):
    module = PosteriorSamplingModule(method="paper", likelihood=LikelihoodSettings(**settings))
    return module.normalise(ScanDataModule(scan, None, 12, coils=4, views=12).tasks[0].scan())


def test_random_subsets_are_any_views_and_spaced_ones_only_a_few():
    spaced, random = (posed(order=order, batch_size=3) for order in ("spaced", "random"))
    assert len({spaced.subset(step) for step in range(40)}) == 4
    assert len({random.subset(step) for step in range(40)}) > 30


def test_the_estimator_gets_all_of_its_options():
    assert posed(batch_size=2, beta=0.6, p=0.25, large_batch_size=7).estimator == SLVRLD(
        2, 0.6, 0.25, 7
    )


def test_a_fixed_variance_is_that_of_a_projector_of_norm_1():
    likelihood = posed(variance=5e-5).likelihood
    matrix = dense(likelihood.operator.forward, likelihood.operator.shape)
    lipschitz = float(torch.linalg.matrix_norm(matrix, 2)) ** 2 / likelihood.variance
    assert lipschitz == pytest.approx(1 / 5e-5, rel=0.05)
