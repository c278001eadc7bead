"""What more network calls buy, and whether the error bar stays honest with few or many."""

from pathlib import Path

from benchmarks.common import PRIORS, first_slices, preset, summary_of
from lightning_vrld.report.tables import markdown

CALLS = (10, 32, 100, 300)
MEASURES = {"psnr": ".2f", "spread_error": ".2f", "coverage_90": ".1%"}


def run(data: Path | None, output: Path) -> str:
    """Score three test people at 128x128. Only `calls` is set."""
    rows = [[str(calls)] for calls in CALLS]
    for scan, folder in PRIORS.items():
        tasks = first_slices(data and data / folder / "test", scan, 128)[:3]
        for row, calls in zip(rows, CALLS, strict=True):
            means = summary_of(preset(scan, calls=calls), tasks)
            row += [format(means[key], how) for key, how in MEASURES.items()]
    headings = [(f"{scan.upper()}, dB", "`std` / error", "90% cover") for scan in PRIORS]
    return markdown(["Calls", *(heading for three in headings for heading in three)], rows)
