"""Rays are trusted by their counts, whether the file gives those or only their noise shows them."""

import numpy as np
import pytest
import torch

from lightning_vrld import PosteriorSamplingModule
from tests.ct_files import TRUTH, counted, exact, noisy, scan_of, tasks_of

SHALLOW = exact(np.arange(180.0))
DEEP = SHALLOW * 4.5 / SHALLOW.max()
WHITE = np.random.default_rng(0).normal(0, 0.05, DEEP.shape)


def is_inferred(scan):
    return "less weight" in scan.said


@pytest.mark.parametrize("dead", [[], [40]])
def test_photon_noise_gives_bare_integrals_the_weights_of_their_counts(dead):
    values = noisy(DEEP, 5000)
    values[:, dead] = np.nan
    bare, told = scan_of(values), scan_of(values, photons=5000)
    assert (is_inferred(bare), is_inferred(told)) == (True, False)
    torch.testing.assert_close(bare.ray_weights, told.ray_weights, atol=0.01, rtol=0)
    assert (bare.ray_weights == 0).any(0).nonzero().flatten().tolist() == dead


@pytest.mark.parametrize(
    "values",
    [DEEP, DEEP + WHITE, DEEP + WHITE * (DEEP > 0), noisy(DEEP / 3, 500), 9 * noisy(DEEP, 5000)],
    ids=["no noise", "white", "clipped air", "shallow", "other units"],
)
def test_other_noise_gives_no_weights(values):
    scan = scan_of(values, intensities=False)
    assert scan.ray_weights is None
    assert not is_inferred(scan)


def test_weights_can_be_turned_off_and_a_dead_column_stays_masked():
    assert scan_of(noisy(DEEP, 5000), weigh_rays=False).ray_weights is None
    counts = counted(DEEP)
    counts[:, 40] = 0
    ray_weights = scan_of(counts, weigh_rays=False).ray_weights
    assert ray_weights[:, 40].max() == 0
    assert len(ray_weights.unique()) == 2


def test_weights_help_a_dense_object():
    depth = 6 / SHALLOW.max()
    np.save("a.npy", noisy(depth * SHALLOW, 20_000))
    model, errors = PosteriorSamplingModule("xray", holdout=False), []
    for on in (True, False):
        (task,) = tasks_of("a.npy", arc=180, weigh_rays=on)
        image = model.predict_step(task).maps["reconstruction"]
        errors.append(np.linalg.norm(image / depth - TRUTH))
    assert errors[0] < 0.8 * errors[1]
