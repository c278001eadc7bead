import numpy as np
import pytest
import torch
from fastmri import evaluate
from skimage.metrics import structural_similarity
from torchmetrics.functional.image import structural_similarity_index_measure

from lightning_vrld.evaluation.metrics import scores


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


@pytest.mark.parametrize("height", [11, 32, 33, 100])
def test_format_1s_ssim_in_strips_is_that_of_the_whole(height):
    image, target = torch.rand(2, height, 20, dtype=torch.float64)
    span = target.max() - target.min()
    pair = (own[None, None] / span for own in (image, target))
    expected = float(structural_similarity_index_measure(*pair, data_range=1.0))
    assert scores(image, target, version=1)["ssim"] == pytest.approx(expected, abs=1e-12)
