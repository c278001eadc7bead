import numpy as np
import pytest
import torch

from lightning_vrld import ScanDataModule
from lightning_vrld.seeding import generator
from lightning_vrld.simulation import add_noise


@pytest.mark.parametrize("height", [100, -100, 1e4])
def test_a_hot_pixel_does_not_make_an_image_noise_but_noise_is_still_flagged(head, height):
    images = np.stack([head(64), np.random.default_rng(0).random((64, 64))])
    images[:, 30, 20] = height
    np.save("a.npy", images)
    good, noise = (task.scan() for task in ScanDataModule("mri", "a.npy", None, coils=2).tasks)
    assert (good.flags, noise.flags) == ((), ("noise_only",))


def test_the_stated_noise_is_what_one_measures():
    y = torch.full((4, 20_000), 3 + 4j)
    level = add_noise(y, 20, generator(0))
    assert level == pytest.approx(0.5 / 2**0.5)
    assert (float(y.real.std()), float(y.imag.std())) == pytest.approx((level, level), rel=0.02)
