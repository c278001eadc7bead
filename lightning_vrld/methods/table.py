"""The methods that `model.method` can name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from lightning_vrld.errors import InputError, require, suggest
from lightning_vrld.methods.annealed import Fast, Paper
from lightning_vrld.methods.denoising import RED, TV, Direct, PnPFISTA
from lightning_vrld.methods.diffusion import DPS, PnPDM
from lightning_vrld.methods.method import Method
from lightning_vrld.methods.pula import PreconditionedULA

METHODS: dict[str, Any] = {
    "direct": Direct,
    "tv": TV,
    "red": RED,
    "pnp_fista": PnPFISTA,
    "dps": DPS,
    "pnp_dm": PnPDM,
    "paper": Paper,
    "fast": Fast,
    "pula": PreconditionedULA,
}
"""In the order of `compare`'s rows."""
NOISE_LEVELS = ("sigma", "sigma_min", "sigma_max", "rho_min", "rho_max")
"""The options that are levels at which a method calls the denoiser."""


def build_method(
    name: str,
    options: Mapping[str, float],
    temperature: float | None = None,
    noise_range: tuple[float, float] | None = None,
) -> Method:
    """Return a method, with defaults for the options that are not given.

    `temperature` is that of a learned prior. An exact prior has none. Noise levels that are not
    given are brought into its `noise_range`.
    """
    require(name in METHODS, f"model.method: there is no '{name}'. {suggest(name, METHODS)}")
    method = METHODS[name]
    kinds: dict[str, Any] = {field.name: field.type for field in fields(method)}
    for key, value in options.items():
        require(key in kinds, f"model.options: {name} has no '{key}'. {suggest(key, kinds)}")
        require(
            kinds[key] is float or value % 1 == 0, f"model.options.{key} must be a whole number."
        )
    given = {key: kinds[key](value) for key, value in options.items()}
    if noise_range:
        low, high = (float(f"{level:.3g}") for level in noise_range)
        usual = {key: getattr(method, key) for key in NOISE_LEVELS if key in kinds}
        given = {key: min(max(level, low), high) for key, level in usual.items()} | given
    try:
        built: Method = method.build(given, temperature)
    except InputError as error:
        raise InputError(f"model.options.{error}") from None
    return built
