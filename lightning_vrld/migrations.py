"""Bring what earlier releases stored into today's terms. Nothing else knows how they differed.

Stored data open whole, but only today's sampler runs. So a slice records the `sampler` that made
it, a calibration the one that it was fitted for, and a snapshot the one that can go on from it.
"""

import logging
from collections.abc import Mapping
from functools import cache
from typing import Any

log = logging.getLogger(__name__)

Stored = dict[str, Any]

SAMPLER = 2
"""The revision of the sampler and of its calibration. Raise it with any change in their results."""

_FIRST_SCHEDULE = {
    "calls": (100,),
    "steps": (6,),
    "sigma_max": (1.0,),
    "sigma_min": (0.005,),
    "duration": (0.3,),
    "friction": (0.5,),
    "stability": (1.6,),
    "temperature": (1.0, 1.05),
}
"""What sampler 1 wrote into a config for each option of `fast` that the user had left unset."""


def sampler_of(config: Mapping[str, Any]) -> int:
    """Return the sampler that a config was saved under. One that samples nothing has today's."""
    model = config.get("model")
    if not isinstance(model, dict):
        return SAMPLER
    is_first = config.get("format_version") == 1 and "method" in model
    return int(model.get("version") or (1 if is_first else SAMPLER))


def config(stored: Stored) -> Stored:
    """Return a config's settings. Those that only an earlier sampler had use for are dropped."""
    settings = {key: value for key, value in stored.items() if key != "format_version"}
    if not isinstance(settings.get("model"), dict):
        return settings
    model = settings["model"] = {k: v for k, v in settings["model"].items() if k != "version"}
    if sampler_of(stored) == SAMPLER:
        return settings
    if model.get("method", "fast") == "fast":
        options = (model.get("options") or {}).items()
        model["options"] = {k: v for k, v in options if v not in _FIRST_SCHEDULE.get(k, ())}
    if calibration := model.get("calibration"):
        _say_uncalibrated(calibration)
        model["calibration"] = None
    if isinstance(sinogram := (settings.get("data") or {}).get("sinogram"), dict):
        sinogram = {"end_included": False, "refuse_cone": False} | sinogram
        settings["data"] = settings["data"] | {"sinogram": sinogram}
    return settings


@cache  # A command reads its configs more than once.
def _say_uncalibrated(name: str) -> None:
    log.warning(
        "Warning: %s was fitted for an earlier sampler, so new slices get no intervals. Fit it "
        "again with `calibrate`, and give that to a run with a new --output.",
        name,
    )


def calibration(stored: Stored) -> Stored:
    """Return a calibration's fields, with the sampler that it was fitted for."""
    fields = {key: value for key, value in stored.items() if key != "format_version"}
    settings = {"model.holdout": False, "model.explore": 0} | fields["settings"]
    settings.setdefault("sampler", settings.pop("model.version", 1))
    return fields | {"settings": settings}


def result(maps: Stored, row: Stored) -> tuple[Stored, Stored]:
    """Return a slice's maps and its row. Sampler 1 gave the chains' spread as `std`."""
    std = maps["std"]
    is_first = "spread" not in maps or (std.any() and (maps["spread"] == std).all())
    defaults: Stored = {"assumed": "", "label": "", "fitted": {}, "sampler": 1 if is_first else 2}
    return {"spread": std} | maps, defaults | row
