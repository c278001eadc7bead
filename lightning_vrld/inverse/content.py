"""Summaries of a slice's content, which every modality needs."""

import zlib
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_vrld.seeding import derive_seed


def checksum(*arrays: NDArray[Any] | Tensor | None) -> int:
    """Sum up arrays' contents, to notice when an input has changed."""
    total = 0
    for array in arrays:
        if array is not None:
            total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total)
    return total


def slice_seed(seed: int, values: Tensor) -> int:
    """Derive a slice's seed from the run's and from the slice's content.

    So each slice has its own noise, yet its result does not depend on its file's name, format or
    scale, on the other slices, or on the rank that takes it. The order of a few interleaved sums
    varies freely between slices, but survives scaling and rounding.
    """
    magnitudes = values.abs().flatten()
    sums = torch.stack([magnitudes[first::13].double().sum() for first in range(13)])
    return derive_seed(seed, *sums.argsort(stable=True).tolist())


def is_white(image: Tensor) -> bool:
    """Say whether neighbouring pixels are all but unrelated, as in no picture of anatomy.

    A few hot pixels can hold most of the variance, so it must be so with the extremes clipped too.
    """
    low, high = np.quantile(image.numpy(), (0.02, 0.98))
    return _unrelated(image) and _unrelated(image.clamp(float(low), float(high)))


def _unrelated(image: Tensor) -> bool:
    centred = image - image.mean()
    return bool((centred[1:] * centred[:-1]).mean() < 0.3 * centred.square().mean())
