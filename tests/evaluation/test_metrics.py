import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity
from torchmetrics.functional.image import structural_similarity_index_measure

from lightning_vrld.evaluation.metrics import scores


def test_ssim_is_scikit_images(head):
    target = head(128)
    image = target + 0.02 * np.random.default_rng(0).standard_normal(target.shape, np.float32)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1.0}
    found = scores(torch.from_numpy(image), torch.from_numpy(target))["ssim"]
    assert found == pytest.approx(structural_similarity(target, image, **options), abs=0.04)


@pytest.mark.parametrize("height", [11, 32, 33, 100])
def test_ssim_in_strips_is_that_of_the_whole(height):
    image, target = torch.rand(2, height, 20, dtype=torch.float64)
    span = target.max() - target.min()
    pair = (own[None, None] / span for own in (image, target))
    expected = float(structural_similarity_index_measure(*pair, data_range=1.0))
    assert scores(image, target)["ssim"] == pytest.approx(expected, abs=1e-12)
