"""By default the output stands for a full scan, noise and all. Without the floor, for the truth."""

import numpy as np
import pytest

from lightning_vrld.config import MaskSettings
from tests.builders import coil_kspace, reconstruct

NOISE = 0.05


def test_a_full_scan_of_one_coil_comes_back_as_it_is_with_its_noise_as_the_error_bar(head):
    kspace = coil_kspace(head(64), 1, noise=NOISE)
    np.save("a.npy", kspace)
    result = reconstruct("a.npy", noise_std=NOISE)
    exact = np.abs(np.fft.fftshift(np.fft.ifft2(kspace[0], norm="ortho")))
    np.testing.assert_allclose(result.maps["reconstruction"], exact, atol=1e-4)
    np.testing.assert_allclose(result.maps["std"], NOISE, rtol=1e-3)
    assert result.row["flags"] == ""


@pytest.mark.parametrize("coils", [1, 4])
def test_each_output_is_the_closer_one_to_what_it_stands_for(head, coils):
    truth = head(64)
    np.save("a.npy", coil_kspace(truth, coils, noise=NOISE))
    mask = MaskSettings("random", 2, 0.25)
    full, bare = (reconstruct("a.npy", mask, noise_floor=floor) for floor in (True, False))

    def error(result, reference):  # Where it is bright, the floor plays no part.
        return np.square(result.maps["reconstruction"] - reference)[truth > 0.4].mean()

    assert error(full, full.maps["target"]) < 0.9 * error(bare, full.maps["target"])
    assert error(bare, truth) < error(full, truth)
    assert full.row["flags"] == ""


@pytest.mark.parametrize("coils", [1, 4])
def test_many_chains_that_all_give_back_a_full_scan_are_not_said_to_disagree(head, predict, coils):
    np.save(
        "a.npy", np.stack([coil_kspace(head(32), coils, noise=NOISE, seed=n) for n in range(3)])
    )
    options = ("--data.path=a.npy", "--model.chains=5", "--model.options.calls=10")
    assert predict("kspace.yaml", *options, "--model.pairs=false")["flagged"] == 0
