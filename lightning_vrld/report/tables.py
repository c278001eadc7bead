"""`metrics.csv` and `summary.json`."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from lightning_vrld.system.files import write_text

FORMAT_VERSION = 1
Row = Mapping[str, Any]

AVERAGED = (
    *("psnr", "ssim", "mse", "baseline_psnr"),
    *("spread_error", "coverage_50", "coverage_90", "rank_correlation", "nll"),
    *("calibrated_coverage", "residual", "disagreement", "acceleration"),
)
COLUMNS = (
    *("name", "file", "slice", *AVERAGED, "outlier", "noise_std", "centre"),
    *("network_evaluations", "block_evaluations", "seconds", "peak_memory_mb", "flags", "assumed"),
    *("label", "holdout_ratio", "holdout_sight", "left_out", "sampler", "map_refinement"),
)


def mean_of(rows: Sequence[Row], key: str) -> float | None:
    """Average a column over the slices that have it."""
    values = [row[key] for row in rows if row.get(key) is not None]
    return fmean(values) if values else None


def summary_of(rows: Sequence[Row], failures: Mapping[str, str]) -> dict[str, Any]:
    """Sum up a run. Scores are means over slices, and costs are counted for one chain."""
    sampled = [row for row in rows if "empty" not in row["flags"]]
    costs = ("network_evaluations", "block_evaluations")
    return {
        "format_version": FORMAT_VERSION,
        "slices": len(rows),
        **{key: mean_of(sampled, key) for key in (*AVERAGED, "holdout_ratio")},
        **{key: round(mean_of(sampled, key) or 0) for key in costs},
        "seconds": sum(row["seconds"] for row in rows),
        "peak_memory_mb": max((row["peak_memory_mb"] for row in rows), default=None),
        "flagged": sum(bool(row["flags"]) for row in rows),
        "failed": dict(failures),
    }


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, rows: Sequence[Row], columns: Sequence[str] = COLUMNS) -> None:
    """Write a table in which text is quoted, and never starts like a spreadsheet formula."""
    text = io.StringIO()
    text.write(",".join(columns) + "\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_as_text(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def markdown(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return a Markdown table, with floats to three or four figures."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return format(value, ".0f" if abs(value) >= 1000 else ".3g")
    return str(value).replace("|", "\\|")


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
