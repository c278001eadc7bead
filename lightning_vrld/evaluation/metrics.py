"""How close one image is to its target."""

from torch import Tensor
from torchmetrics.functional import image as measures
from torchmetrics.functional import mean_squared_error

from lightning_vrld.inverse import MIN_SIDE

MAX_PSNR = 200.0
"""Stands in for infinity, which JSON cannot hold and which would swamp a mean."""
STRIP = 32


def psnr(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W), with the target's max - min as the range."""
    image, target = image.double(), target.double()
    span = float(target.max() - target.min())
    return min(float(measures.peak_signal_noise_ratio(image / span, target / span, 1.0)), MAX_PSNR)


def scores(image: Tensor, target: Tensor) -> dict[str, float]:
    """Return the PSNR, SSIM and MSE of an image (H, W). The MSE is in the image's units squared."""
    image, target = image.double(), target.double()
    span = target.max() - target.min()
    mse = mean_squared_error(image.contiguous(), target.contiguous())
    return {
        "psnr": psnr(image, target),
        "ssim": _ssim(image / span, target / span),
        "mse": float(mse),
    }


def _ssim(image: Tensor, target: Tensor) -> float:
    """Go strip by strip: in float64, a convolution needs 121 times its image's memory."""
    total = 0.0
    for top in range(0, len(image), STRIP):
        first = max(0, min(top - MIN_SIDE // 2, len(image) - MIN_SIDE))
        pair = (own[None, None, first : top + STRIP + MIN_SIDE // 2] for own in (image, target))
        local = measures.structural_similarity_index_measure(
            next(pair), next(pair), data_range=1.0, return_full_image=True
        )[1]
        total += float(local[0, 0, top - first :][:STRIP].sum())
    return total / image.numel()
