"""The paper's table at 128x128: `tune` each rival on validation data, then `compare` on test data.

Both commands keep their work, so this part continues where it was stopped.
"""

import csv
from pathlib import Path

from benchmarks.common import command, data_option
from lightning_vrld.commands.configs import dump_config, find_config, read_config
from lightning_vrld.commands.variants import NAMES, variants
from lightning_vrld.files import write_text
from lightning_vrld.nesting import flatten, nest

PRESETS = {"mri": "paper_mri_8x.yaml", "ct": "paper_ct_180.yaml"}
TRIALS = {"mri": 4, "ct": 5}
SIZE, PEOPLE, CHAINS = 128, 4, 2
UNTUNED = ("direct", "fast")


def run(data: Path | None, output: Path, scan: str) -> str:
    """Give every rival the same trials, with one chain on one validation slice."""
    if data is None:
        return "This part needs --data.\n"
    folder, preset = output / f"table_{scan}", read_config(find_config(PRESETS[scan]))
    changes = preset.pop("method_settings") | {"dps": {"options": {"steps": 500}}}
    # The paper's noise is weaker than the default. Every other figure is at 40 dB, so this is too.
    preset["data"] |= {"image_size": SIZE, "snr": 40}
    if scan == "mri":  # All get coil compression, and a third of the 11 coils that remain.
        preset["model"]["likelihood"] |= {"coil_energy": 0.999, "batch_size": 4}
    else:  # These are at their best within 150 steps, so a shorter run finds the stop more finely.
        short = {"tv": 200, "red": 300, "pnp_fista": 300}
        changes |= {name: {"options": {"steps": steps}} for name, steps in short.items()}

    def config(name: str, **settings: object) -> str:
        write_text(folder / f"{name}.yaml", dump_config(preset | settings))
        return f"--config={folder / name}.yaml"

    validation, test = data_option(data, scan, "val", 1), data_option(data, scan, "test", PEOPLE)
    for name, model in variants(None, preset["model"], changes).items():
        if name not in UNTUNED:
            effort = ("--model.chains=1", f"--trials={TRIALS[scan]}", f"--output={folder / name}")
            command("tune", config(name, model=model), validation, *effort)
    _take_shortest_tie(folder / "ml_vrld")
    methods = ",".join(name if name in UNTUNED else str(folder / name) for name in NAMES)
    options = (f"--model.chains={CHAINS}", f"--methods={methods}", f"--output={folder}/compare")
    command("compare", config("compare"), test, *options)
    return (folder / "compare/table.md").read_text()


def _take_shortest_tie(tuned: Path) -> None:
    """Of trials within 0.05 dB of the best, take the shortest. ML-VRLD's best is twice as long."""
    rows = csv.DictReader((tuned / "trials.csv").read_text().splitlines())
    trials = [{key: float(value) for key, value in row.items()} for row in rows if row["psnr"]]
    best = max(trial["psnr"] for trial in trials)
    ties = (trial for trial in trials if trial["psnr"] > best - 0.05)
    chosen = min(ties, key=lambda trial: trial["model.options.steps"])
    settings = flatten(read_config(tuned / "tuned.yaml"))
    settings |= {key: value for key, value in chosen.items() if key.startswith("model.")}
    write_text(tuned / "tuned.yaml", dump_config(nest(settings)))
