"""One self-contained HTML page for a run. Its template, style and scripts are in `page/`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps

from lightning_vrld.report import findings
from lightning_vrld.report.figures import panels
from lightning_vrld.report.packing import SHARP, packed
from lightning_vrld.report.tables import Row, mean_of, write_csv, write_json
from lightning_vrld.system.files import write_text
from lightning_vrld.uncertainty.error_bar import NOMINAL
from lightning_vrld.uncertainty.summary import SliceResult

FILES = ("metrics.csv", "summary.json", "report.html")
MEASURES = {
    "psnr": ("PSNR, dB", 2),
    "baseline_psnr": ("Baseline PSNR, dB", 2),
    "ssim": ("SSIM", 4),
    "spread_error": ("Std / error", 2),
    "coverage_90": ("90% coverage", 3),
    "calibrated_coverage": ("Calibrated coverage", 3),
    "rank_correlation": ("Rank correlation", 2),
    "nll": ("NLL", 2),
    "holdout_ratio": ("Holdout ratio", 2),
    "residual": ("Residual / noise", 2),
    "disagreement": ("Disagreement", 3),
    "seconds": ("Seconds", 1),
}
"""What the page shows: a heading and the number of decimals."""


def preview(result: SliceResult, slices: int, baseline: str) -> dict[str, Any]:
    """Shrink a slice to what the page holds. In a large run its maps are coarser."""
    maps, (grey, *_, bar) = result.maps, panels(result.maps)
    shown = {key: maps[key] for key in (*SHARP, "baseline") if key in maps}
    deviations = [
        deviation for deviation in maps.get("deviations", ()) if not np.isnan(deviation).any()
    ]
    # The second of two samples mirrors the first.
    shown |= {f"sample {n}": d for n, d in enumerate(deviations) if (n, len(deviations)) != (1, 2)}
    bars = {"std": maps["std"]}
    if "upper" in maps:
        bars["interval"] = maps["upper"] - maps["reconstruction"]
    spans = dict.fromkeys(shown, grey.high - grey.low) | dict.fromkeys(bars, bar.high)
    layout, text = packed(shown | bars, spans, slices)
    view = {
        "shape": maps["std"].shape,
        "window": [grey.low, grey.high, bar.high],
        "baseline": baseline,
        "samples": len(deviations),
        "layout": layout,
    }
    return {"row": result.row, "view": view, "maps": text}


def write_all(folder: Path, summary: Mapping[str, Any], previews: Sequence[Row]) -> None:
    """Write the page and the two tables. The summary comes last, as it marks a finished run."""
    write_csv(folder / "metrics.csv", [item["row"] for item in previews])
    write_report(folder / "report.html", summary, previews)
    write_json(folder / "summary.json", summary)


def write_report(path: Path, summary: Mapping[str, Any], previews: Sequence[Row]) -> None:
    """Write the page."""
    rows = [item["row"] for item in previews]
    coverage = [(level, mean_of(rows, f"coverage_{100 * level:.0f}")) for level in NOMINAL]
    measures = {key: shown for key, shown in MEASURES.items() if mean_of(rows, key) is not None}
    keys = ("name", "slice", "label", "flags", "assumed", "left_out", *measures)
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "page"), autoescape=True)
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # Maps stay in their order.
    page = pages.get_template("report.html.jinja").render(
        summary=summary,
        assumptions=findings.assumptions(rows),
        check=findings.check(rows),
        flags=findings.flags(rows),
        measures=measures,
        coverage=[(level, reached) for level, reached in coverage if reached is not None],
        slices=[p["view"] | {"row": {key: p["row"].get(key) for key in keys}} for p in previews],
        maps=[item["maps"] for item in previews],
        colours={
            name: colormaps[name](range(256), bytes=True)[:, :3].tolist()
            for name in ("gray", "magma")
        },
    )
    write_text(path, page)
