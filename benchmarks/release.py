"""The presets beside those of the release of format 1, which is taken from the clone's history."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import PRIORS, data_option
from lightning_vrld.report.tables import markdown

RELEASE, ROOT, PEOPLE = "2fb0140", Path(__file__).parents[1], 6
MEASURES = {
    "network_evaluations": ("Calls a chain", ".0f"),
    "psnr": ("PSNR, dB", ".2f"),
    "spread_error": ("`std` / error", ".2f"),
    "coverage_90": ("90% cover", ".1%"),
    "rank_correlation": ("Rank correlation", ".3f"),
}


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run each code's own `predict` in turn, on the same test people, or `only` a scan and size."""
    if data is None:
        return "This part needs --data.\n"
    rows = []
    with checked_out() as released:
        for scan, size in itertools.product(PRIORS, (192, 256)):
            if only and only != (scan, str(size)):
                continue
            options = [f"--config={scan}.yaml", f"--data.image_size={size}", "--overwrite=true"]
            options.append(f"--model.prior={PRIORS[scan]}")
            options.append(data_option(data.resolve(), scan, "test", PEOPLE))
            summaries = {
                label: predict_with(
                    code, options, output.resolve() / f"release/{scan} {size} {label}"
                )
                for label, code in {RELEASE: released, "now": ROOT}.items()
            }
            for label, own in summaries.items():
                cells = [format(own[key], how) for key, (_, how) in MEASURES.items()]
                share = own["seconds"] / summaries[RELEASE]["seconds"]
                seconds = f"{own['seconds'] / own['slices']:.1f}"
                rows.append([f"{scan.upper()} {size}", label, *cells, seconds, f"{share:.2f}"])
    headings = [heading for heading, _ in MEASURES.values()]
    return markdown(["Scan", "Code", *headings, "Seconds a slice", "Time ratio"], rows)


@contextmanager
def checked_out() -> Iterator[Path]:
    """Unpack the release into a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def predict_with(code: Path, options: list[str], folder: Path) -> dict[str, float]:
    """Run the `predict` of the code in a folder, and return its summary."""
    command = [sys.executable, "-m", "lightning_vrld", "predict", *options, f"--output={folder}"]
    subprocess.run(command, cwd=code, env=os.environ | {"PYTHONPATH": str(code)}, check=True)
    summary: dict[str, float] = json.loads((folder / "summary.json").read_text())
    return summary
