import numpy as np
import pytest
import torch
from fastmri import evaluate
from skimage.metrics import structural_similarity

from lightning_vrld.uncertainty.summary import scores


@pytest.mark.parametrize(("scale", "floor"), [(1, 0), (1e-4, 0.05)])
def test_ssim_is_fastmris(head, scale, floor):
    target = scale * np.hypot(head(128), floor)
    image = target + scale * 0.02 * np.random.default_rng(0).standard_normal(target.shape)
    found = scores(torch.from_numpy(image), torch.from_numpy(target))["ssim"]
    assert found == pytest.approx(evaluate.ssim(target[None], image[None]).item(), abs=1e-5)


def test_ssim_of_hounsfield_units_is_scikit_images_over_their_range(head):
    target = 2000 * head(64).astype(float) - 1000
    image = target + 40 * np.random.default_rng(0).standard_normal(target.shape)
    found = scores(torch.from_numpy(image), torch.from_numpy(target))["ssim"]
    assert found == pytest.approx(structural_similarity(target, image, data_range=np.ptp(target)))
