"""The methods that `model.method` can name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from lightning_vrld.baselines.denoising import RED, TV, Direct, PnPFISTA
from lightning_vrld.baselines.diffusion import DPS, PnPDM
from lightning_vrld.baselines.pula import PreconditionedULA
from lightning_vrld.errors import InputError, require, suggest
from lightning_vrld.physics.problem import Method
from lightning_vrld.reconstruction.samplers import Fast, Paper

METHODS: dict[str, Any] = {
    "fast": Fast,
    "paper": Paper,
    "pula": PreconditionedULA,
    "direct": Direct,
    "tv": TV,
    "red": RED,
    "pnp_fista": PnPFISTA,
    "dps": DPS,
    "pnp_dm": PnPDM,
}


def build_method(name: str, options: Mapping[str, float], temperature: float = 1.0) -> Method:
    """Return a method, with its defaults and the prior's temperature for options not given."""
    require(name in METHODS, f"model.method: there is no '{name}'. {suggest(name, METHODS)}")
    kinds: dict[str, Any] = {field.name: field.type for field in fields(METHODS[name])}
    if "temperature" in kinds:
        options = {"temperature": temperature, **options}
    for key, value in options.items():
        require(key in kinds, f"model.options: {name} has no '{key}'. {suggest(key, kinds)}")
        require(
            kinds[key] is float or value % 1 == 0, f"model.options.{key} must be a whole number."
        )
    try:
        method: Method = METHODS[name](**{key: kinds[key](value) for key, value in options.items()})
    except InputError as error:
        raise InputError(f"model.options.{error}") from None
    return method
