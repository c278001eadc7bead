"""The pictures of a slice and their colour scales, alike in figures, TensorBoard and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

from lightning_vrld.evaluation.uncertainty import Image


@dataclass(frozen=True)
class Panel:
    """An image (H, W), and the values at the two ends of its colour map."""

    title: str
    image: Image
    low: float
    high: float
    colours: str = "gray"

    def rgb(self) -> NDArray[np.uint8]:
        """Return the coloured image (H, W, 3)."""
        scaled = (self.image.astype(float) - self.low) / ((self.high - self.low) or 1.0)
        coloured: NDArray[np.uint8] = colormaps[self.colours](scaled.clip(0, 1), bytes=True)
        return coloured[..., :3]


def panels(maps: Mapping[str, Image], baseline: str = "Baseline") -> list[Panel]:
    """Return the target, baseline, mean, error and standard deviation, as far as they exist."""
    mean, target = maps["reconstruction"], maps.get("target")
    low, high = map(float, np.quantile(mean if target is None else target, [0.001, 0.998]))
    images = {"Target": target, baseline: maps["baseline"], "Mean": mean}
    spreads = {"Error": None if target is None else np.abs(mean - target), "Error bar": maps["std"]}
    # One scale for both, so that the eye can check the error bar against the error.
    top = max(float(np.quantile(image, 0.998)) for image in spreads.values() if image is not None)
    return [
        *(Panel(title, im, low, high) for title, im in images.items() if im is not None),
        *(Panel(title, im, 0.0, top, "magma") for title, im in spreads.items() if im is not None),
    ]


def strip(shown: Sequence[Panel]) -> NDArray[np.uint8]:
    """Set coloured panels side by side (H, panels * W, 3)."""
    return np.concatenate([panel.rgb() for panel in shown], axis=1)
