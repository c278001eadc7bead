"""The table and the figure that set methods side by side."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import stdev
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from lightning_vrld.evaluation.uncertainty import Image
from lightning_vrld.files import write_text
from lightning_vrld.outputs.figures import save_figure
from lightning_vrld.outputs.panels import panels
from lightning_vrld.outputs.store import ResultStore
from lightning_vrld.outputs.tables import Row, markdown, mean_of, write_csv

SCORES = {"psnr": ("PSNR, dB", ".2f"), "ssim": ("SSIM", ".3f"), "mse": ("MSE", ".3g")}
MEANS = {
    "spread_error": ("Std / error", ".2f"),
    "network_evaluations": ("Network calls", ".0f"),
    "block_evaluations": ("Block evaluations", ".0f"),
    "seconds": ("Seconds a slice", ".1f"),
}
MEMORY = {"peak_memory_mb": ("Peak memory, MB", ".0f")}


def method_row(label: str, rows: Sequence[Row]) -> dict[str, Any]:
    """Sum up one method's slices, with the standard error of each score."""
    rows = [row for row in rows if "empty" not in row["flags"]]
    summary: dict[str, Any] = {"method": label, "slices": len(rows)}
    for key in SCORES:
        values = [row[key] for row in rows if key in row]
        summary[key] = mean_of(rows, key)
        summary[f"{key}_se"] = stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
    summary |= {key: mean_of(rows, key) for key in MEANS}
    return summary | {key: max((row[key] for row in rows), default=None) for key in MEMORY}


def write_tables(folder: Path, stores: Mapping[str, ResultStore]) -> str:
    """Write `table.csv` and `table.md`, and return the Markdown."""
    rows = [method_row(label, [r.row for _, r in s.load_all()]) for label, s in stores.items()]
    write_csv(folder / "table.csv", rows, list(rows[0]))
    columns = SCORES | MEANS | MEMORY

    def cell(row: Row, key: str) -> str:
        parts = (row[key], row.get(f"{key}_se"))
        return " ± ".join(format(part, columns[key][1]) for part in parts if part is not None)

    text = markdown(
        ["Method", *(heading for heading, _ in columns.values())],
        [[row["method"], *(cell(row, key) for key in columns)] for row in rows],
    )
    write_text(folder / "table.md", text)
    return text


def save_comparison(path: Path, stores: Mapping[str, ResultStore]) -> None:
    """Draw each method's image of the first slice, with its busiest region enlarged."""
    results = {
        label: next((r for _, r in store.load_all() if not r.row["flags"].count("empty")), None)
        or next(store.load_all())[1]
        for label, store in stores.items()
    }
    maps = list(results.values())[-1].maps
    scale = panels(maps)[0]
    images = {"Target": maps["target"]} if "target" in maps else {}
    for label, result in results.items():
        score = f", {result.row['psnr']:.2f} dB" if "psnr" in result.row else ""
        images[label + score] = result.maps["reconstruction"]
    left, top, side = _busiest(maps.get("target", maps["reconstruction"]))
    across = math.ceil(len(images) / math.ceil(len(images) / 6))
    down = math.ceil(len(images) / across)
    figure = Figure(figsize=(2.8 * across, 3 * down), layout="constrained")
    for place, (title, image) in enumerate(images.items(), 1):
        axes = figure.add_subplot(down, across, place, xticks=[], yticks=[])
        axes.set_title(title, size=10, parse_math=False)
        inset = axes.inset_axes((0.55, 0, 0.45, 0.45), xticks=[], yticks=[])
        for shown in (axes, inset):
            shown.imshow(image, "gray", vmin=scale.low, vmax=scale.high)
        inset.set(xlim=(left, left + side), ylim=(top + side, top))
        inset.spines[:].set_color("gold")
        axes.indicate_inset((left, top, side, side), edgecolor="gold", alpha=1)
    save_figure(figure, path)


def _busiest(image: Image) -> tuple[int, int, int]:
    """Return the (left, top, side) of the square with the most edges, clear of the inset."""
    side, (height, width) = max(2, min(image.shape) // 5), image.shape
    edges = ndimage.gaussian_gradient_magnitude(image.astype(float), 1)
    detail = ndimage.uniform_filter(np.sqrt(edges), side, origin=-(side // 2))
    room = detail[: max(1, int(0.55 * height) - side), : width - side]
    top, left = np.unravel_index(room.argmax(), room.shape)
    return int(left), int(top), side
