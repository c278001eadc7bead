"""The paper's table at 128x128: `tune` each rival on validation data, then `compare` on test data.

Both commands keep their work, so this part continues where it was stopped.
"""

from pathlib import Path
from typing import Any

from benchmarks.common import command, data_option
from lightning_vrld.files import write_text
from lightning_vrld.nesting import flatten, nest
from lightning_vrld.shell.configs import dump_config, find_config, read_config
from lightning_vrld.shell.variants import NAMES, PAPER, variants

PRESETS = {"mri": "paper_mri_8x.yaml", "ct": "paper_ct_180.yaml"}
SIZE, PEOPLE, TRIALS, VALIDATION = 128, 6, 12, 2
STEP_LIMIT, RECIPE_LIMIT = 5000, 20_000
UNTUNED = ("direct", "fast")
SLOW = ("dps", "pnp_dm", *PAPER)
"""These take a thousand calls or more, so they are searched at half the size."""
VARIANCES = {"mri": 1e-5, "ct": 5e-5}
"""Where the recipes' search starts. It reaches both the paper's variance and the true one."""


def setting(scan: str) -> dict[str, Any]:
    """Return the paper's preset at our size and noise level, with one pair of chains."""
    preset = read_config(find_config(PRESETS[scan]))
    preset["data"] |= {"image_size": SIZE, "snr": 40}
    preset["model"] |= {"chains": 2, "pairs": True}
    if scan == "mri":  # All get coil compression, and the recipes a third of the 11 that remain.
        preset["model"]["likelihood"] |= {"coil_energy": 0.999, "batch_size": 4}
    return preset


def first_trials(scan: str) -> dict[str, dict[str, Any]]:
    """Return each rival's model. All but the recipes take every block, which suits them best."""
    preset, variance = setting(scan), VARIANCES[scan]
    models = variants(None, preset["model"], preset["method_settings"])
    recipe = {"options.step_size": 0.4 * variance, "likelihood.variance": variance}
    longer = {name: {"options.steps": STEP_LIMIT} for name in ("tv", "red", "pnp_fista")}
    longer["pula"] = {"options.iterations": 30, "options.step_size": 0.9}  # Best: 0.7 to 1.
    return {
        name: nest(
            flatten(model)
            | (recipe if name in PAPER else {"likelihood.estimator": "full"})
            | longer.get(name, {})
        )
        for name, model in models.items()
        if name not in UNTUNED
    }


def tune(data: Path, folder: Path, scan: str, name: str) -> None:
    """Search for a rival's options, and leave them in `folder/name/tuned.yaml`."""

    def search(output: Path, settings: dict[str, Any], trials: int) -> dict[str, Any]:
        write_text(config := output.with_suffix(".yaml"), dump_config(settings))
        slices = data_option(data, scan, "val", VALIDATION)
        command("tune", f"--config={config}", slices, f"--trials={trials}", f"--output={output}")
        return read_config(output / "tuned.yaml")

    whole = {"model": first_trials(scan)[name], "data": setting(scan)["data"]}
    half = {"data.image_size": SIZE // 2}
    if scan == "ct":  # Half of the views are as sparse there, and as noisy.
        half |= {"data.views": 90, "model.likelihood.batch_size": 15}
    small = nest(flatten(whole) | half)
    if name not in PAPER:
        search(folder / name, small if name in SLOW else whole, TRIALS)
        return
    # The best setting then runs at the full size until it converges, past the paper's 5000 steps.
    model = search(folder / f"{name}_small", small, TRIALS)["model"]
    model["options"]["steps"] = RECIPE_LIMIT
    model["likelihood"]["batch_size"] = whole["model"]["likelihood"]["batch_size"]
    search(folder / name, whole | {"model": model}, 1)


def run(data: Path | None, output: Path, scan: str) -> str:
    """Give every rival the same trials on the same validation slices, and `fast` none."""
    if data is None:
        return "This part needs --data.\n"
    folder = output / f"table_{scan}"
    for name in first_trials(scan):
        tune(data, folder, scan, name)
    calls = {"method_settings": {"fast": {"options": {"calls": 100}}}}
    write_text(config := folder / "compare.yaml", dump_config(setting(scan) | calls))
    methods = ",".join(name if name in UNTUNED else str(folder / name) for name in NAMES)
    options = (f"--methods={methods}", f"--output={folder}/compare")
    command("compare", f"--config={config}", data_option(data, scan, "test", PEOPLE), *options)
    return (folder / "compare/table.md").read_text()
