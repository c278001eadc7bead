"""The pictures of a slice and their colour scales, alike in figures, TensorBoard and the report."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lightning_vrld.system.files import atomic
from lightning_vrld.uncertainty.error_bar import Image
from lightning_vrld.uncertainty.summary import SliceResult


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


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write a PNG atomically."""
    with atomic(path) as hidden, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # File names come in any script.
        figure.savefig(hidden, format="png", dpi=dpi)


def save_slice_figure(path: Path, result: SliceResult, label: str, baseline: str) -> None:
    """Draw the panels in a row, each over its colour bar."""
    shown, row = panels(result.maps, baseline), result.row
    scored = {"Mean": row.get("psnr"), baseline: row.get("baseline_psnr")}
    figure = Figure(figsize=(3 * len(shown), 3.9))
    # One axes, in inches, holds all. An axes for each part would take longer than a slice's FBP.
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 3 * len(shown)), ylim=(0, 3.9))
    axes.set_axis_off()
    write = partial(axes.text, ha="center", va="center", size=10, parse_math=False)
    write(1.5 * len(shown), 3.74, label.encode(errors="replace").decode(), size=12)
    for place, panel in enumerate(shown):
        middle, score = 3 * place + 1.5, scored.get(panel.title)
        height, width = 1.44 * np.divide(panel.image.shape, max(panel.image.shape))
        axes.imshow(
            panel.rgb(), extent=(middle - width, middle + width, 1.93 - height, 1.93 + height)
        )
        write(middle, 3.48, panel.title + (f", {score:.1f} dB" if score is not None else ""))
        axes.imshow([range(256)], panel.colours, extent=(middle - 1.05, middle + 1.05, 0.31, 0.41))
        write(middle - 1.05, 0.17, f"{panel.low:.4g}")
        write(middle + 1.05, 0.17, f"{panel.high:.4g}")
    save_figure(figure, path)
