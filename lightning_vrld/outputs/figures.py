"""Draw a slice's figure."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.files import atomic
from lightning_vrld.outputs.panels import panels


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
