"""Bring images to grey, upright and to size."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.slices import Array
from lightning_vrld.io.reader import Reader

AIR = -1024.0
"""In Hounsfield units. Scanners pad outside their field of view with lower values."""


def luminance(colour: Array) -> Array:
    """Turn (H, W, 3 or 4) to grey (H, W) with the ITU-R 601 weights. Grey stays exactly itself."""
    red, green, blue = np.moveaxis(colour[..., :3].astype(np.float64), -1, 0)
    grey: Array = green + 0.299 * (red - green) + 0.114 * (blue - green)
    return grey


def has_padding(values: Array) -> bool:
    """Say whether these are Hounsfield units, with one value far below air outside the scan."""
    lowest = values.min()
    if lowest > 1.4 * AIR:
        return False
    padding, air = np.mean(values == lowest), np.mean(abs(values - AIR) < 50)
    return bool(air > 0.01 and np.mean(values < 1.1 * AIR) < 1.1 * padding)


def load_image(reader: Reader[Array], index: int, size: int | None) -> Tensor:
    """Read a slice (H, W), upright, unpadded, with its longer side resized to `size`."""
    values = reader.header.upright(reader.read(index))
    return sized(values.clip(AIR) if has_padding(values) else values, size)


def sized(values: Array, size: int | None) -> Tensor:
    """Copy an image (H, W), with its longer side resized to `size`."""
    image = torch.from_numpy(values.copy())
    return resize(image, size / max(image.shape)) if size else image


def resize(image: Tensor, factor: float) -> Tensor:
    """Scale a real or complex image (H, W) by a factor, without aliasing or overshoot."""
    shape = tuple(max(1, round(side * factor)) for side in image.shape)
    if shape == image.shape:
        return image
    if image.is_complex():
        return torch.complex(resize(image.real, factor), resize(image.imag, factor))
    return F.interpolate(image[None, None], shape, mode="bilinear", antialias=True)[0, 0]
