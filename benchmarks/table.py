"""The paper's table at 128x128: `tune` each rival on validation data, then `compare` on test data.

Both commands keep their work, so this part continues where it was stopped.
"""

from pathlib import Path

from benchmarks.common import command, data_option
from lightning_vrld.files import write_text
from lightning_vrld.shell.configs import dump_config, find_config, read_config
from lightning_vrld.shell.variants import NAMES, variants

PRESETS = {"mri": "paper_mri_8x.yaml", "ct": "paper_ct_180.yaml"}
TRIALS = {"mri": 4, "ct": 5}
SIZE, PEOPLE = 128, 6
UNTUNED = ("direct", "fast")


def run(data: Path | None, output: Path, scan: str) -> str:
    """Give every rival the same trials, with one chain on one validation slice."""
    if data is None:
        return "This part needs --data.\n"
    folder, preset = output / f"table_{scan}", read_config(find_config(PRESETS[scan]))
    changes = preset.pop("method_settings") | {"dps": {"options": {"steps": 500}}}
    for name in ("sgld", "ml_vrld", "sl_vrld"):  # The recipe's annealing ends at step 1041.
        own = changes.get(name, {})
        changes[name] = own | {"options": own.get("options", {}) | {"steps": 2000}}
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
    methods = ",".join(name if name in UNTUNED else str(folder / name) for name in NAMES)
    options = ("--model.chains=2", "--model.pairs=true", f"--output={folder}/compare")
    calls = {"fast": {"options": {"calls": 100}}}
    command(
        "compare", config("compare", method_settings=calls), test, f"--methods={methods}", *options
    )
    return (folder / "compare/table.md").read_text()
