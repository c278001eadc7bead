"""The settings of each method that `compare` runs, and the table and figure of their results."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import stdev
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from lightning_vrld.config.files import read_config
from lightning_vrld.config.keywords import flatten, nest
from lightning_vrld.errors import require, suggest
from lightning_vrld.methods.table import METHODS
from lightning_vrld.predict.store import ResultStore
from lightning_vrld.report.figures import panels, save_figure
from lightning_vrld.report.tables import Row, markdown, mean_of, write_csv
from lightning_vrld.system.files import write_text
from lightning_vrld.uncertainty.error_bar import Image

Settings = dict[str, Any]

PAPER = {"sgld": (5e-6, 0.0), "ml_vrld": (7.787e-6, 0.318), "sl_vrld": (1.83e-5, 0.155)}
"""The paper's step size and beta for each estimator, from its 8x MRI setting."""
PAPER_VARIANCE = 5e-5
NAMES = tuple(row for name in METHODS for row in (PAPER if name == "paper" else [name]))


def variants(
    chosen: str | Sequence[str] | None, base: Settings, changes: Mapping[str, Settings]
) -> dict[str, Settings]:
    """Return the settings of each chosen method, by the label of its row.

    Args:
        chosen: Names of methods, and paths of tuned configs.
        base: The command's own `model` settings, which give the prior, the chains and the batch.
        changes: Further settings for any label.
    """
    names = chosen.split(",") if isinstance(chosen, str) else chosen or NAMES
    found: dict[str, Settings] = {}
    for name in (name.strip() for name in names):
        label, settings = (
            (name, _named(name, base)) if name in NAMES else _tuned(Path(name).expanduser())
        )
        require(label not in found, f"--methods gives {label} twice. Drop or rename one.")
        found[label] = nest(flatten(base | settings) | flatten(changes.get(label, {})))
    for label in changes:
        known = [*NAMES, *found]
        require(label in known, f"method_settings: there is no '{label}'. {suggest(label, known)}")
    return found


def _named(name: str, base: Settings) -> Settings:
    likelihood = base["likelihood"]
    if base["method"] == name or (base["method"], likelihood["estimator"]) == ("paper", name):
        return {}
    if name in PAPER:
        step_size, beta = PAPER[name]
        variance = likelihood["variance"] or PAPER_VARIANCE
        recipe = {"estimator": name, "beta": beta, "order": "random", "variance": variance}
        options = base["options"] if base["method"] == "paper" else {}
        options = options | {"step_size": step_size}
        return {"method": "paper", "options": options, "likelihood": likelihood | recipe}
    if name not in ("fast", "pula"):  # The same batches, with the scan's true noise level.
        return {"method": name, "options": {}, "likelihood": likelihood | {"variance": None}}
    return {
        "method": name,
        "options": {},
        "likelihood": likelihood if base["method"] == "fast" else {},
    }


def _tuned(path: Path) -> tuple[str, Settings]:
    path = path / "tuned.yaml" if path.is_dir() else path
    require(
        path.is_file(),
        f"--methods: {path} is neither a method nor a config. {suggest(str(path), NAMES)}",
    )
    model = read_config(path).get("model") or {}
    defaults: Settings = {"method": "fast", "options": {}, "likelihood": {}}
    label = path.resolve().parent.name if path.name == "tuned.yaml" else path.stem
    return label, {key: model.get(key) or default for key, default in defaults.items()}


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
