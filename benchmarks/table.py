"""The paper's table at 128x128: `tune` each rival on validation data, then `compare` on test data.

Both commands keep their work, so this part continues where it was stopped.
"""

import json
from pathlib import Path

from benchmarks.common import PRIORS, first_slices
from lightning_vrld.cli import main
from lightning_vrld.commands.configs import dump_config, find_config, read_config
from lightning_vrld.commands.variants import NAMES, variants
from lightning_vrld.files import write_text

PRESETS = {"mri": "paper_mri_8x.yaml", "ct": "paper_ct_180.yaml"}
SIZE, TRIALS, PEOPLE, CHAINS = 128, 5, 4, 2
UNTUNED = ("direct", "fast")


def run(data: Path | None, output: Path, scan: str) -> str:
    """Give every rival the same trials, with one chain on one validation slice."""
    if data is None:
        return "This part needs --data.\n"
    folder, preset = output / f"table_{scan}", read_config(find_config(PRESETS[scan]))
    changes = preset.pop("method_settings") | {"dps": {"options": {"steps": 500}}}
    # The paper's noise is weaker than the default. Every other figure is at 40 dB, so this is too.
    preset["data"] |= {"image_size": SIZE, "snr": 40}

    def paths(split: str, people: int) -> str:
        tasks = first_slices(data / PRIORS[scan] / split, scan, SIZE)[:people]
        return f"--data.path={json.dumps([str(task.entry.volume.path) for task in tasks])}"

    def config(name: str, **settings: object) -> str:
        write_text(folder / f"{name}.yaml", dump_config(preset | settings))
        return f"--config={folder / name}.yaml"

    for name, model in variants(None, preset["model"], changes).items():
        if name not in UNTUNED:
            tune = ["tune", config(name, model=model), paths("val", 1), "--model.chains=1"]
            _must([*tune, f"--trials={TRIALS}", f"--output={folder / name}"])
    methods = ",".join(name if name in UNTUNED else str(folder / name) for name in NAMES)
    compare = ["compare", config("compare"), paths("test", PEOPLE), f"--model.chains={CHAINS}"]
    _must([*compare, f"--methods={methods}", f"--output={folder / 'compare'}"])
    return (folder / "compare/table.md").read_text()


def _must(arguments: list[str]) -> None:
    if status := main(arguments):
        raise SystemExit(status)
