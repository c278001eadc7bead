import numpy as np
import pytest
import torch

from lightning_vrld import ScanDataModule
from lightning_vrld.measurements.simulated import add_noise
from lightning_vrld.system.seeding import generator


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


def test_padding_below_air_is_taken_for_air_in_a_file_with_no_tags(head):
    units = np.pad(2000 * head(32) - 1000, 4, constant_values=-1024).round()
    padded = np.where(units == -1024, -3024, units)
    for name, values in {
        "plain": units,
        "padded": padded,
        "signed": 4000 * head(32) - 3024,
    }.items():
        np.save(f"{name}.npy", values)
    plain, cleared, signed = (
        ScanDataModule("ct", f"{name}.npy", views=8).tasks[0]
        for name in ("plain", "padded", "signed")
    )
    assert torch.equal(cleared.scan().y, plain.scan().y)
    assert "padding" in cleared.scan().assumed[0]
    assert plain.scan().assumed == signed.scan().assumed == ()
    assert signed.scan().offset == -3024
