from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld import TrainingDataModule
from lightning_vrld.core.grids import to_images, to_kspace
from lightning_vrld.train.augment import Variation
from lightning_vrld.train.synthetic import made_up_object, with_made_up_phase
from tests.builders import kspace_scan

seeds = st.integers(0, 2**32).map(np.random.default_rng)
COMPLEX = {"channels": 2, "made_up_phase": True, "relative_phase": True}


@given(random=seeds, size=st.integers(11, 64))
def test_made_up_phase_leaves_the_magnitude_alone(head, random, size):
    image = torch.from_numpy(head(size)[:, 2:])
    phased = with_made_up_phase(image, random)
    torch.testing.assert_close(phased.abs(), image)
    assert phased.angle()[image > 0].std() > 1e-3


@given(random=seeds, size=st.integers(8, 80))
def test_a_made_up_object_has_the_size_and_range_of_a_crop(random, size):
    image = made_up_object(size, random)
    assert (image.shape, image.dtype) == ((size, size), torch.float32)
    assert -0.15 < image.min() <= image.max() < 1.5


def test_training_takes_out_the_phase_that_predict_leaves_to_the_maps(head):
    phased = with_made_up_phase(torch.from_numpy(head(64)), np.random.default_rng(2))
    np.save("a.npy", to_kspace(phased)[None].numpy())
    scan = kspace_scan("a.npy")
    seen = to_images(to_kspace(phased)) * scan.phase.conj()
    taught = [Variation(relative_phase=True)(phased, np.random.default_rng(n)) for n in range(8)]
    assert min((image - seen).norm() for image in taught) < 1e-3 * seen.norm()
    assert (phased - seen).norm() > 0.1 * seen.norm()


def test_crops_are_nearly_real_some_exactly_and_each_is_fixed_by_its_number():
    crops = TrainingDataModule(None, 48, 32, vary=0.7, objects=0.1, **COMPLEX).crops
    batch = torch.stack([crops[number] for number in range(150)])
    assert torch.equal(batch[77], crops[77])
    assert (~batch[:, 1].flatten(1).any(1)).float().mean() == pytest.approx(0.2, abs=0.08)
    assert 0.01 < batch[:, 1].std() < 0.5 * batch[:, 0].std()
    assert batch[:, 0].quantile(0.05) == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_share_of_real_crops_is_the_one_asked_for(share):
    crops = TrainingDataModule(None, 32, 24, real_share=share, **COMPLEX).crops
    real = [not crops[number][1].any() for number in range(100)]
    assert np.mean(real) == pytest.approx(share, abs=0.12)


def test_each_source_and_the_objects_get_their_shares():
    for folder, count, value in (("many", 9, 0.25), ("few", 1, 0.5)):
        Path(folder, "train").mkdir(parents=True)
        image = np.full((16, 16), value)
        image[0], image[1] = 0, 1
        for number in range(count):
            np.save(f"{folder}/train/{number}.npy", image)
    Path("few/val").mkdir()
    np.save("few/val/a.npy", image)
    options = {"augment": False, "shares": [1, 3], "objects": 0.2}
    crops = TrainingDataModule(["many", "few"], 16, 16, **options).crops
    middles = torch.stack([crops[number][0, 8, 8] for number in range(400)])
    shares = [float((middles == value).float().mean()) for value in (-0.5, 0)]
    assert shares == pytest.approx([0.2, 0.6], abs=0.06)
