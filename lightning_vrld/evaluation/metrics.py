"""How close one image is to its target."""

from skimage.metrics import structural_similarity
from torch import Tensor
from torchmetrics.functional import image as measures
from torchmetrics.functional import mean_squared_error

from lightning_vrld.inverse import MIN_SIDE, VERSION

MAX_PSNR = 200.0
"""Stands in for infinity, which JSON cannot hold and which would swamp a mean."""
STRIP = 32


def psnr(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W), with the target's max - min as the range."""
    image, target = image.double(), target.double()
    span = float(target.max() - target.min())
    return min(float(measures.peak_signal_noise_ratio(image / span, target / span, 1.0)), MAX_PSNR)


def ssim(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W) as fastMRI does: scikit-image's defaults, up to the target's peak.

    The range of a target with negative values, such as Hounsfield units, starts at the lowest.
    """
    span = float(target.max() - target.min().clamp(max=0))
    pair = (own.double().cpu().numpy() / span for own in (image, target))
    return float(structural_similarity(*pair, data_range=1.0))


def scores(image: Tensor, target: Tensor, version: int = VERSION) -> dict[str, float]:
    """Return the PSNR, SSIM and MSE of an image (H, W). The MSE is in the image's units squared.

    A run of format 1 keeps the SSIM of its first slices, so that their mean mixes no two kinds.
    """
    image, target = image.double(), target.double()
    mse = mean_squared_error(image.contiguous(), target.contiguous())
    return {
        "psnr": psnr(image, target),
        "ssim": (_gaussian_ssim if version == 1 else ssim)(image, target),
        "mse": float(mse),
    }


def _gaussian_ssim(image: Tensor, target: Tensor) -> float:
    """Go strip by strip: in float64, a convolution needs 121 times its image's memory."""
    span, total = target.max() - target.min(), 0.0
    image, target = image / span, target / span
    for top in range(0, len(image), STRIP):
        first = max(0, min(top - MIN_SIDE // 2, len(image) - MIN_SIDE))
        pair = (own[None, None, first : top + STRIP + MIN_SIDE // 2] for own in (image, target))
        local = measures.structural_similarity_index_measure(
            next(pair), next(pair), data_range=1.0, return_full_image=True
        )[1]
        total += float(local[0, 0, top - first :][:STRIP].sum())
    return total / image.numel()
