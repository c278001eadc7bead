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

SAMPLER = 3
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
    # So far, each sampler has come with the format of configs of its number.
    saved_by = config.get("format_version", SAMPLER) if "method" in model else SAMPLER
    return int(model.get("version") or saved_by)


def _is_preconditioned(settings: Mapping[str, Any]) -> bool:
    """Say whether these dotted settings may give MRI lines. On other scans, sampler 3 is 2."""
    is_2d = settings.get("data.mask.kind") in ("radial", "poisson")
    is_2d = is_2d and not settings.get("data.mask.file")
    scan = settings.get("data.scan")
    return scan == "kspace" or (scan == "mri" and not is_2d)


def config(stored: Stored) -> Stored:
    """Return a config's settings. Those that only an earlier sampler had use for are dropped."""
    settings = {key: value for key, value in stored.items() if key != "format_version"}
    if not isinstance(settings.get("model"), dict):
        return settings
    model = settings["model"] = {k: v for k, v in settings["model"].items() if k != "version"}
    if (sampler := sampler_of(stored)) == SAMPLER:
        return settings
    data = settings.get("data") or {}
    mask = {f"data.mask.{key}": value for key, value in (data.get("mask") or {}).items()}
    is_lines = _is_preconditioned({"data.scan": data.get("scan"), **mask})
    if model.get("calibration") and (sampler == 1 or is_lines):
        _say_uncalibrated(model["calibration"])
        model["calibration"] = None
    if sampler == 2:
        return settings
    if model.get("method", "fast") == "fast":
        options = (model.get("options") or {}).items()
        model["options"] = {k: v for k, v in options if v not in _FIRST_SCHEDULE.get(k, ())}
    if isinstance(sinogram := data.get("sinogram"), dict):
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
    if settings["sampler"] == 2 and not _is_preconditioned(settings):
        settings["sampler"] = 3
    return fields | {"settings": settings}


def result(maps: Stored, row: Stored) -> tuple[Stored, Stored]:
    """Return a slice's maps and its row. Sampler 1 gave the chains' spread as `std`."""
    std = maps["std"]
    is_first = "spread" not in maps or (std.any() and (maps["spread"] == std).all())
    defaults: Stored = {"assumed": "", "label": "", "fitted": {}, "sampler": 1 if is_first else 2}
    return {"spread": std} | maps, defaults | row
