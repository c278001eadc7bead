"""The defaults beside those of the last release, which is taken from the clone's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import data_option
from lightning_vrld.report.tables import markdown

RELEASE, ROOT, PEOPLE = "2b9a5c6", Path(__file__).parents[1], 6
MEASURED = ["brain_8coil_full.cfl", "brain_8coil_folded.mat"]
MEASURED += ["abdomen_4coil.npy", "head_16coil_small.npy"]


def _mask(kind: str, acceleration: int) -> list[str]:
    return [f"--data.mask.kind={kind}", f"--data.mask.acceleration={acceleration}"]


SCANS = {
    "lines": {
        f"{coils} coils, {kind} {fold}x": ("mri", [f"--data.coils={coils}", *_mask(kind, fold)])
        for coils, kind, fold in [
            *((4, "equispaced", 4), (4, "random", 6)),
            *((6, "equispaced", 8), (6, "random", 4)),
            *((8, "equispaced", 6), (8, "random", 8)),
        ]
    },
    "presets": {"`mri.yaml`": ("mri", []), "`ct.yaml`": ("ct", [])},
    "views": {f"CT, {views} views": ("ct", [f"--data.views={views}"]) for views in (20, 60)},
    "measured": {
        f"Measured, {kind} {fold}x": ("kspace", _mask(kind, fold))
        for kind, fold in [("equispaced", 4), ("equispaced", 6), ("random", 5)]
    },
}
"""In each group, every row's preset and its further options."""


def run(data: Path | None, output: Path, *groups: str) -> str:
    """Run each code's own `predict` in turn, on all groups of scans or on those named."""
    if data is None:
        return "This part needs --data.\n"
    data, output, rows = data.resolve(), output.resolve() / "release", []
    scans = {label: scan for group in groups or SCANS for label, scan in SCANS[group].items()}
    measured = f"--data.path={json.dumps([str(data / 'kspace' / name) for name in MEASURED])}"
    with checked_out(RELEASE) as released:
        for label, (preset, options) in scans.items():
            files = measured if preset == "kspace" else data_option(data, preset, "test", PEOPLE)
            options = [f"--config={preset}.yaml", files, *options, "--overwrite=true"]
            before, now = (
                predict_with(code, options, output / name / label)
                for name, code in {RELEASE: released, "now": ROOT}.items()
            )
            figures = [before["psnr"], now["psnr"], now["psnr"] - before["psnr"]]
            figures += [before["spread_error"], now["spread_error"]]
            figures.append(now["seconds"] / before["seconds"])
            rows.append([label, *(f"{figure:.2f}" for figure in figures)])
    headings = [f"{RELEASE}, dB", "Now, dB", "Gain", f"{RELEASE}, `std` / error", "Now"]
    return markdown(["Scan", *headings, "Time ratio"], rows)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Unpack a commit into a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def predict_with(code: Path, options: list[str], folder: Path) -> dict[str, float]:
    """Run the `predict` of the code in a folder, and return its summary."""
    command = [sys.executable, "-m", "lightning_vrld", "predict", *options, f"--output={folder}"]
    subprocess.run(command, cwd=code, env=os.environ | {"PYTHONPATH": str(code)}, check=True)
    summary: dict[str, float] = json.loads((folder / "summary.json").read_text())
    return summary
