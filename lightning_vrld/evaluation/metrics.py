"""How close one image is to its target."""

from torch import Tensor
from torchmetrics.functional import image as measures
from torchmetrics.functional import mean_squared_error

MAX_PSNR = 200.0
"""Stands in for infinity, which JSON cannot hold and which would swamp a mean."""


def psnr(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W), with the target's max - min as the range."""
    image, target = image.double(), target.double()
    span = float(target.max() - target.min())
    return min(float(measures.peak_signal_noise_ratio(image / span, target / span, 1.0)), MAX_PSNR)


def scores(image: Tensor, target: Tensor) -> dict[str, float]:
    """Return the PSNR, SSIM and MSE of an image (H, W). The MSE is in the image's units squared."""
    image, target = image.double(), target.double()
    span = target.max() - target.min()
    pair = (image[None, None] / span, target[None, None] / span)
    ssim = measures.structural_similarity_index_measure(*pair, data_range=1.0)
    assert isinstance(ssim, Tensor)
    mse = mean_squared_error(image.contiguous(), target.contiguous())
    return {"psnr": psnr(image, target), "ssim": float(ssim), "mse": float(mse)}
