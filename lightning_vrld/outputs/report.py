"""One self-contained HTML page for a run."""

import base64
import io
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from lightning_vrld.evaluation.diagnostics import WARNINGS
from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.evaluation.uncertainty import NOMINAL
from lightning_vrld.files import write_text
from lightning_vrld.outputs.panels import panels, strip
from lightning_vrld.outputs.tables import Row, mean_of

MEASURES = {
    "psnr": ("PSNR, dB", 2),
    "baseline_psnr": ("Baseline PSNR, dB", 2),
    "ssim": ("SSIM", 4),
    "spread_error": ("Std / error", 2),
    "coverage_90": ("90% coverage", 3),
    "calibrated_coverage": ("Calibrated coverage", 3),
    "rank_correlation": ("Rank correlation", 2),
    "nll": ("NLL", 2),
    "residual": ("Residual / noise", 2),
    "disagreement": ("Disagreement", 3),
    "seconds": ("Seconds", 1),
}
"""What the page shows: a heading and the number of decimals."""


def preview(result: SliceResult, slices: int, baseline: str) -> dict[str, Any]:
    """Shrink a slice to what the page holds. In a large run the pictures are smaller."""
    shown = panels(result.maps, baseline)
    picture = Image.fromarray(strip(shown))
    side = 320 if slices <= 100 else 192 if slices <= 300 else 128
    picture.thumbnail((side * len(shown), side))
    encoded = io.BytesIO()
    picture.save(encoded, "JPEG", quality=90 if slices <= 300 else 75)
    return {
        "row": result.row,
        "picture": base64.b64encode(encoded.getvalue()).decode(),
        "scales": [[p.title, f"{p.low:.4g}", f"{p.high:.4g}", p.colours] for p in shown],
    }


def write_report(path: Path, summary: Mapping[str, Any], previews: Sequence[Row]) -> None:
    """Write the page."""
    rows = [item["row"] for item in previews]
    coverage = [(level, mean_of(rows, f"coverage_{100 * level:.0f}")) for level in NOMINAL]
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True).render(
        summary=summary,
        previews=previews,
        measures={key: shown for key, shown in MEASURES.items() if mean_of(rows, key) is not None},
        coverage=[(level, reached) for level, reached in coverage if reached is not None],
        warnings=WARNINGS,
        gradients={
            name: ", ".join(to_hex(colormaps[name](step / 16)) for step in range(17))
            for name in ("gray", "magma")
        },
    )
    write_text(path, page)
