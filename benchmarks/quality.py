"""The presets as users run them: `calibrate` on validation people, `predict` on test people."""

import json
from pathlib import Path

from benchmarks.common import command, data_option
from lightning_vrld.report.tables import markdown

PEOPLE = 6
MEASURES = {
    "baseline_psnr": ("Zero-filled or FBP, dB", ".2f"),
    "psnr": ("PSNR, dB", ".2f"),
    "ssim": ("SSIM", ".3f"),
    "spread_error": ("`std` / error", ".2f"),
    "coverage_50": ("50% cover", ".1%"),
    "coverage_90": ("90% cover", ".1%"),
    "calibrated_coverage": ("Calibrated 90% cover", ".1%"),
    "rank_correlation": ("Rank correlation", ".2f"),
}


def run(data: Path | None, output: Path) -> str:
    """Score each person's first slice, and the embedded slice, which is from another source."""
    if data is None:
        return "This part needs --data.\n"
    rows, folder = [], output / "quality"
    for scan in ("mri", "ct"):
        config, test = f"--config={scan}.yaml", data_option(data, scan, "test", PEOPLE)
        validation = data_option(data, scan, "val", PEOPLE)
        command("calibrate", config, validation, f"--output={folder / scan}")
        calibrated = f"--model.calibration={folder / scan}"
        runs = {"test": [test, calibrated], "embedded": [calibrated]}
        for label, options in runs.items():
            results = folder / f"{scan} {label}"
            command("predict", config, *options, f"--output={results}")
            summary = json.loads((results / "summary.json").read_text())
            cells = [summary[k] and format(summary[k], how) for k, (_, how) in MEASURES.items()]
            rows.append([f"{scan.upper()}, {label}", *(cell or "" for cell in cells)])
    return markdown(["Slices", *(heading for heading, _ in MEASURES.values())], rows)
