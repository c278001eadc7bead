"""The commands and their own options, as plain data that loads without torch."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Option:
    """One command-line option, which is also a key of config files."""

    name: str
    type: Any
    default: Any
    help: str


@dataclass(frozen=True)
class Listing:
    """What a command does, whose `model` and `data` options it takes, and its own options."""

    summary: str
    like: str | None = "predict"
    options: tuple[Option, ...] = ()


_NIFTI = Option("nifti", bool, False, "Also write NIfTI, with the input's geometry.")
_METHODS = (
    "Any of direct, tv, red, pnp_fista, dps, pnp_dm, sgld, ml_vrld, sl_vrld, fast and pula, or "
    "configs that `tune` wrote, with commas between them. Unset: all eleven."
)
_CHANGES = "For any method, changes to its `model` settings. Other commands ignore this."

COMMANDS = {
    "fit": Listing("Train a prior on images.", "fit"),
    "predict": Listing(
        "Reconstruct scans, with a standard deviation for each pixel.", options=(_NIFTI,)
    ),
    "calibrate": Listing(
        "Fit intervals with a stated coverage, on validation scans.",
        options=(_NIFTI, Option("level", float, 0.9, "The coverage to reach.")),
    ),
    "tune": Listing(
        "Search for a method's best options, on validation scans.",
        options=(Option("trials", int, 20, "Trials in all, counting those of earlier runs."),),
    ),
    "compare": Listing(
        "Run several methods on the same measurements, and tabulate them.",
        options=(
            Option("methods", str | list[str] | None, None, _METHODS),
            Option("method_settings", dict[str, Any] | None, None, _CHANGES),
        ),
    ),
    "experiment": Listing("Run one of the paper's three synthetic studies.", None),
}


def own_options(command: str) -> list[Option]:
    """List the options that belong to neither the model, the data nor the trainer."""
    return [
        Option("output", str, f"runs/{command}", "Where to write."),
        Option("overwrite", bool, False, "Delete an earlier run's results, instead of continuing."),
        *COMMANDS[command].options,
    ]
