import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

from lightning_vrld.evaluation.metrics import scores


def test_ssim_is_scikit_images(head):
    target = head(128)
    image = target + 0.02 * np.random.default_rng(0).standard_normal(target.shape, np.float32)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1.0}
    found = scores(torch.from_numpy(image), torch.from_numpy(target))["ssim"]
    assert found == pytest.approx(structural_similarity(target, image, **options), abs=0.04)
