"""The `model` settings of each method that `compare` runs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning_vrld.errors import require, suggest
from lightning_vrld.methods.table import METHODS
from lightning_vrld.nesting import flatten, nest
from lightning_vrld.shell.configs import read_config

Settings = dict[str, Any]

PAPER = {"sgld": (5e-6, 0.0), "ml_vrld": (7.787e-6, 0.318), "sl_vrld": (1.83e-5, 0.155)}
"""The paper's step size and beta for each estimator, from its 8x MRI setting."""
PAPER_VARIANCE = 5e-5
NAMES = tuple(row for name in METHODS for row in (PAPER if name == "paper" else [name]))


def variants(
    chosen: str | Sequence[str] | None, base: Settings, changes: Mapping[str, Settings]
) -> dict[str, Settings]:
    """Return the settings of each chosen method, by the label of its row.

    Args:
        chosen: Names of methods, and paths of tuned configs.
        base: The command's own `model` settings, which give the prior, the chains and the batch.
        changes: Further settings for any label.
    """
    names = chosen.split(",") if isinstance(chosen, str) else chosen or NAMES
    found: dict[str, Settings] = {}
    for name in (name.strip() for name in names):
        label, settings = (
            (name, _named(name, base)) if name in NAMES else _tuned(Path(name).expanduser())
        )
        require(label not in found, f"--methods gives {label} twice. Drop or rename one.")
        found[label] = nest(flatten(base | settings) | flatten(changes.get(label, {})))
    for label in changes:
        known = [*NAMES, *found]
        require(label in known, f"method_settings: there is no '{label}'. {suggest(label, known)}")
    return found


def _named(name: str, base: Settings) -> Settings:
    likelihood = base["likelihood"]
    if base["method"] == name or (base["method"], likelihood["estimator"]) == ("paper", name):
        return {}
    if name in PAPER:
        step_size, beta = PAPER[name]
        variance = likelihood["variance"] or PAPER_VARIANCE
        recipe = {"estimator": name, "beta": beta, "order": "random", "variance": variance}
        options = base["options"] if base["method"] == "paper" else {}
        options = options | {"step_size": step_size}
        return {"method": "paper", "options": options, "likelihood": likelihood | recipe}
    if name not in ("fast", "pula"):  # The same batches, with the scan's true noise level.
        return {"method": name, "options": {}, "likelihood": likelihood | {"variance": None}}
    return {
        "method": name,
        "options": {},
        "likelihood": likelihood if base["method"] == "fast" else {},
    }


def _tuned(path: Path) -> tuple[str, Settings]:
    path = path / "tuned.yaml" if path.is_dir() else path
    require(
        path.is_file(),
        f"--methods: {path} is neither a method nor a config. {suggest(str(path), NAMES)}",
    )
    model = read_config(path).get("model") or {}
    defaults: Settings = {"method": "fast", "options": {}, "likelihood": {}}
    label = path.resolve().parent.name if path.name == "tuned.yaml" else path.stem
    return label, {key: model.get(key) or default for key, default in defaults.items()}
