"""`tune` each baseline of the paper's tables, and keep its trials in `trials/`.

The searches take hours, so they are committed. Delete a baseline's file to search again.
"""

import csv
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.common import data_option
from lightning_vrld.cli import main
from lightning_vrld.config.files import dump_config, find_config, read_config
from lightning_vrld.config.keywords import flatten, nest
from lightning_vrld.paper.comparison import PAPER, variants
from lightning_vrld.paper.tuning import BETA, STEP_SIZE, STEPS, TIE, VARIANCE, Row, chosen
from lightning_vrld.report.tables import markdown, write_csv
from lightning_vrld.system.files import write_text

PRESETS = {"mri": "paper_mri_8x.yaml", "ct": "paper_ct_180.yaml"}
SIZE, TRIALS, VALIDATION = 128, 12, 2
STEP_LIMIT, RECIPE_LIMIT = 5000, 20_000
SIGMA_MIN, RHO_MIN = "model.options.sigma_min", "model.options.rho_min"
UNTUNED = ("direct", "fast")
SLOW = ("pnp_dm", *PAPER)
"""These are searched at half the size. DPS is as slow, but its best weight grows with the size."""
HALF_SIZE = {
    "mri": {"data.image_size": SIZE // 2},
    "ct": {"data.image_size": SIZE // 2, "data.views": 90, "model.likelihood.batch_size": 15},
}
FINER = {"mri": (RHO_MIN, BETA), "ct": (RHO_MIN, VARIANCE, STEP_SIZE)}
"""These may be best smaller at the full size. A larger projector is weaker on fine detail, and on
MRI a large beta, harmless on small images, costs SL-VRLD 0.4 dB."""
AT_THE_TOP = {("ct", "dps"): SIGMA_MIN, ("ct", "pnp_dm"): RHO_MIN}
"""These do best at the top of their first range, so a second search starts from twice that."""
RECIPE = {"options.step_size": 8e-6, "likelihood.variance": 1e-5}
"""Where the recipes' search starts. It reaches both the paper's variance and the true ones."""


def setting(scan: str) -> dict[str, Any]:
    """Return the paper's preset at our size and noise level, with one pair of chains."""
    preset = read_config(find_config(PRESETS[scan]))
    preset["data"] |= {"image_size": SIZE, "snr": 40}
    preset["model"] |= {"chains": 2, "pairs": True}
    if scan == "mri":  # All get coil compression, and the recipes a third of the 11 that remain.
        preset["model"]["likelihood"] |= {"coil_energy": 0.999, "batch_size": 4}
    return preset


def first_trials(scan: str) -> dict[str, dict[str, Any]]:
    """Return each baseline's model. All but the recipes take every block, which suits them best."""
    preset = setting(scan)
    models = variants(None, preset["model"], preset["method_settings"])
    starts = {name: {"options.steps": STEP_LIMIT} for name in ("tv", "red", "pnp_fista")}
    starts["pula"] = {"options.iterations": 30, "options.step_size": 0.9}
    if scan == "mri":
        starts |= {"dps": {"options.sigma_min": 0.012}, "pnp_dm": {"options.rho_min": 0.015}}
    return {
        name: nest(
            flatten(model)
            | (RECIPE if name in PAPER else {"likelihood.estimator": "full"})
            | starts.get(name, {})
        )
        for name, model in models.items()
        if name not in UNTUNED
    }


def read_trials(path: Path) -> list[Row]:
    """Read a table of trials, with None for an empty cell."""
    table = csv.DictReader(path.read_text().splitlines())
    return [{key: json.loads(cell or "null") for key, cell in row.items()} for row in table]


def kept(scan: str, name: str) -> Path:
    """Return the file of a baseline's trials."""
    return Path(__file__).with_name("trials") / scan / f"{name}.csv"


def scored(rows: list[Row]) -> int:
    """Count the trials that did not diverge."""
    return sum(row["psnr"] is not None for row in rows)


def choice(rows: list[Row]) -> Row:
    """Choose as `tune` does, among the trials on the largest images."""
    largest = max(row["size"] for row in rows)
    return chosen([row for row in rows if row["size"] == largest])


def config_of(scan: str, name: str, trial: Row) -> dict[str, Any]:
    """Return a baseline's config at the full size, with a trial's options."""
    first = {"model": first_trials(scan)[name], "data": setting(scan)["data"]}
    return nest(flatten(first) | {k: v for k, v in trial.items() if k.startswith("model.")})


@dataclass(frozen=True)
class Search:
    """The searches of one scan. Any that was stopped goes on from `folder`."""

    scan: str
    slices: str
    folder: Path

    def tune(self, name: str, label: str, start: Row, count: int, small: bool) -> list[Row]:
        """Bring a study up to so many trials, of which the first is `start`."""
        half = HALF_SIZE[self.scan] if small else {}
        settings = nest(flatten(config_of(self.scan, name, start)) | half)
        output = self.folder / f"{name}_{label}"
        write_text(config := output.with_suffix(".yaml"), dump_config(settings))
        options = (f"--config={config}", self.slices, f"--trials={count}", f"--output={output}")
        status = main(["tune", *options])
        rows = read_trials(table) if (table := output / "trials.csv").exists() else []
        if status and (len(rows) < count or scored(rows)):  # It also fails if all have diverged.
            raise SystemExit(status)
        return [{"size": settings["data"]["image_size"]} | row for row in rows]

    def own(self, name: str) -> list[Row]:
        """Search until `TRIALS` have a score, as one that diverges says little."""
        rows: list[Row] = []
        while (missing := TRIALS - scored(rows)) > 0:
            rows = self.tune(name, "own", {}, len(rows) + missing, name in SLOW)
        return rows

    def stable(self, name: str, label: str, trial: Row, small: bool) -> list[Row]:
        """Run a trial, and halve its step for as long as it diverges."""
        rows = self.tune(name, label, trial, 1, small)
        if scored(rows):
            return rows
        gentler = trial | {STEP_SIZE: trial[STEP_SIZE] / 2}
        return rows + self.stable(name, f"{label}_halved", gentler, small)

    def shared(self, name: str) -> list[Row]:
        """Search, and try the other recipes' choices too, so that none wins by a lucky trial."""
        rows = self.own(name)
        beta = {key: value for key, value in choice(rows).items() if key == BETA}
        for other in (other for other in PAPER if other != name):
            best = choice(self.own(other))
            theirs = {key: best[key] for key in (STEP_SIZE, VARIANCE, SIGMA_MIN)}
            rows += self.stable(name, f"as_{other}", theirs | beta, small=True)
        return rows

    def enlarged(self, name: str, label: str, trial: Row, finer: Sequence[str]) -> list[Row]:
        """Run a trial at the full size, and halve the `finer` options for as long as that pays."""
        rows, best = [], -math.inf
        if name in PAPER:
            trial = trial | {STEPS: RECIPE_LIMIT}
        finer = [key for key in finer if key in trial]
        for turn in itertools.count():
            rows += self.stable(name, f"{label}_{turn}", trial, small=False)
            last = rows[-1]
            if not finer or last["psnr"] < best + TIE:
                break
            trial, best = trial | {key: last[key] / 2 for key in finer}, last["psnr"]
        return rows

    def beyond(self, name: str, trial: Row) -> list[Row]:
        """Search on at the full size, if a baseline's choice lies at the top of its range."""
        if not (edge := AT_THE_TOP.get((self.scan, name))):
            return []
        rows = self.tune(name, "beyond", trial | {edge: 2 * trial[edge]}, TRIALS, small=False)
        # Few trials in a wide range can ring a peak without hitting it.
        best = sorted((row for row in rows if row["psnr"]), key=lambda row: row["psnr"])[-3:]
        options = (key for key in trial if key.startswith("model."))
        middle = {key: geometric_mean(row[key] for row in best) for key in options}
        return rows + self.enlarged(name, "middle", middle, [edge])


def trials(data: Path, output: Path, scan: str, name: str) -> list[Row]:
    """Return a baseline's kept trials, searching first if there are none."""
    if not (path := kept(scan, name)).exists():
        search = Search(scan, data_option(data, scan, "val", VALIDATION), output / f"search_{scan}")
        rows = search.shared(name) if name in PAPER else search.own(name)
        if name in SLOW:
            rows += search.enlarged(name, "full", choice(rows), FINER[scan])
        rows += search.beyond(name, choice(rows))
        numbered = [row | {"trial": number} for number, row in enumerate(rows)]
        write_csv(path, numbered, list(rows[0]))
    return read_trials(path)


def run(data: Path | None, output: Path, scan: str) -> str:
    """Run the searches that are not kept, and sum up all."""
    if data is None:
        return "This part needs --data.\n"
    lines = []
    for name in first_trials(scan):
        rows = trials(data, output, scan, name)
        best = choice(rows)
        options = (f"{k.split('.')[-1]} {v:.4g}" for k, v in best.items() if k.startswith("model."))
        lines.append([f"`{name}`", len(rows), f"{best['psnr']:.2f}", ", ".join(options)])
    return markdown(["Method", "Trials", "PSNR, dB", "Chosen"], lines)
