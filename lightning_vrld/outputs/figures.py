"""Draw a slice's figure."""

import warnings
from pathlib import Path

from matplotlib.figure import Figure

from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.files import atomic
from lightning_vrld.outputs.panels import panels


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write a PNG atomically."""
    with atomic(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # File names come in any script.
        figure.savefig(partial, format="png", dpi=dpi)


def save_slice_figure(path: Path, result: SliceResult, label: str, baseline: str) -> None:
    """Draw the panels in a row, each over its colour bar."""
    shown, row = panels(result.maps, baseline), result.row
    scored = {"Mean": row.get("psnr"), baseline: row.get("baseline_psnr")}
    figure, width = Figure(figsize=(3 * len(shown), 3.9)), 1 / len(shown)
    figure.suptitle(label.encode(errors="replace").decode(), parse_math=False)
    for place, panel in enumerate(shown):
        axes = figure.add_axes(((place + 0.02) * width, 0.125, 0.96 * width, 0.74))
        drawn = axes.imshow(panel.image, panel.colours, vmin=panel.low, vmax=panel.high)
        score = scored.get(panel.title)
        axes.set_title(panel.title + (f", {score:.1f} dB" if score is not None else ""), size=10)
        axes.set_axis_off()
        bar = figure.add_axes(((place + 0.15) * width, 0.08, 0.7 * width, 0.025))
        figure.colorbar(
            drawn, bar, orientation="horizontal", ticks=[panel.low, panel.high], format="%.4g"
        )
    save_figure(figure, path)
