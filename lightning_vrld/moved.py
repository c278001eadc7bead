"""Released programs, configs and pickles name classes by their modules. Old paths lead on."""

import importlib
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "data.kspace.measured": "mri.settings",
    "data.masking": "mri.masks",
    "data.scans": "datamodules.prediction",
    "data.sinograms.settings": "ct.settings",
    "data.training": "datamodules.fitting",
    "physics.operator": "inverse.operator",
    "priors.store": "priors.kinds",
    "reconstruction.api": "methods.api",
    "reconstruction.settings": "methods.options",
}


class OldPaths(Loader):
    """Finds and loads each old module, and the packages that it lay in."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        """Claim a module that no file was found for, if it is on an old path."""
        known = any(f"{__package__}.{old}.".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        """Fill it with the names of its successor."""
        if new := MOVED.get(module.__name__.partition(".")[2]):
            names = vars(importlib.import_module(f"{__package__}.{new}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})
