"""Run benchmarks: `python -m benchmarks [PART ...] [--data DIR]`."""

import argparse
import importlib
from pathlib import Path

import torch

from lightning_vrld.cli import console
from lightning_vrld.system.process import keep_freed_memory

PARTS = (
    *("quality", "operators", "network", "exactness", "samplers", "sweep", "calls"),
    *("release", "versus", "priors", "measured", "large", "scaling"),
    *("search_mri", "search_ct", "table_mri", "table_ct"),
    *("trajectories", "raw", "beamline", "holdout", "lesions", "pipeline", "cluster", "reduction"),
    *("denoising", "startup", "faults_ct", "faults_mri", "faults_clean", "scanners"),
)

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", default=PARTS, help=f"Any of {', '.join(PARTS)}.")
parser.add_argument("--data", type=Path, help="The folder that docs/benchmarks.md describes.")
parser.add_argument("--output", type=Path, default=Path("runs/benchmarks"))
given = parser.parse_args()
DIVIDED = (
    "beamline_",
    "cluster_",
    "faults_",
    "gpu",
    "holdout_",
    "large_",
    "lesions_",
    "pipeline_",
    "priors_",
    "raw_",
    "release_",
    "scanners_",
    "sweep_",
    "trajectories_",
    "versus_",
)
if unknown := {part for part in given.parts if not part.startswith(DIVIDED)} - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(PARTS)}.")

console.configure(given.output)
keep_freed_memory()
given.output.mkdir(parents=True, exist_ok=True)
for part in given.parts:
    name, *variant = part.split("_")
    with torch.no_grad():
        run = importlib.import_module(f"benchmarks.{name}").run
        table = run(given.data, given.output, *variant)
    (given.output / f"{part}.md").write_text(table)
    print(f"\n## {part}, on {torch.get_num_threads()} thread(s)\n\n{table}", flush=True)
