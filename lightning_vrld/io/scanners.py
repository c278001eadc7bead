"""The settings files that cone-beam scanners write beside their projections."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.slices import Array, Field, beam
from lightning_vrld.errors import require
from lightning_vrld.system.files import read_text

VENDORS = (".xtekct", ".pca")
"""Nikon's and Waygate's. SkyScan's is a `.log`."""
_TEXTS = (".log", ".txt", ".ini", ".cfg", ".json", ".yaml", ".yml", ".toml", ".xml")
_PAIR = re.compile(r'^[\s{"<]*([a-z][\w ()/-]*)"?\s*[=:>]\s*"?([-+]?[\d.]+(?:e[-+]?\d+)?)', re.M)
_NEAR = re.compile(r"sod|fod|dso|(distance)?(src|source)(to)?(obj|origin|axis).*|objecttosource.*")
_FAR = re.compile(r"sdd|fdd|dsd|(distance)?(src|source)(to)?det.*|cameratosource.*")
_HELIX = re.compile(r"trajectory=(spiral|helical)|\[helixscan\]\s*active=1")


def settings_file(paths: Iterable[Path], scan: Path) -> Path | None:
    """Choose among settings files the one that is named most like a scan."""

    def likeness(path: Path) -> tuple[bool, bool, int]:
        is_prefix = scan.name.startswith(path.stem)
        return is_prefix, path.suffix.lower() in (*VENDORS, ".log"), len(path.stem) * is_prefix

    return max(paths, key=likeness, default=None)


def describes_a_cone(path: Path) -> bool:
    """Say whether a file is a known scanner's, or gives both distances from the source."""
    if path.suffix.lower() not in _TEXTS or not path.is_file() or path.stat().st_size > 2**20:
        return path.suffix.lower() in VENDORS
    names = _numbers(read_text(path)[0].lower())
    return any(map(_NEAR.fullmatch, names)) and any(map(_FAR.fullmatch, names))


def _numbers(text: str) -> dict[str, float]:
    """Return the first number that each name is set to. Names keep only their letters."""
    pairs = _PAIR.findall(text.replace(",", "\n"))[::-1]
    numbers = ((name, value) for name, value in pairs if re.fullmatch(r"[^.]*\.?[^.]*\d\.?", value))
    return {re.sub("[^a-z]", "", name): float(value) for name, value in numbers}


def read_settings(path: Path, shape: tuple[int, int], steps: Array) -> dict[str, Any]:
    """Return the fields of a `SinogramSlice` that a settings file gives.

    A file that is not understood, or is of other pictures, only shows that the beam is a cone.

    Args:
        path: The file.
        shape: The (rows, columns) of a view.
        steps: How many steps (views,) each view lies after the first.
    """
    text = read_text(path)[0].lower()
    require(
        not _HELIX.search(text),
        f"{path} describes a helical scan, which cannot be reconstructed. Give a circular one.",
    )
    for vendor in (_skyscan, _nikon, _waygate):
        try:
            found = vendor(_numbers(text))
        except (KeyError, ZeroDivisionError):
            continue
        if found["shape"] != shape or not 0 < found["near"] <= found["far"]:
            break
        known = beam(found["element"], shape[1], found["near"], found["far"])
        known |= {"central_row": found.get("row"), "is_row": True}
        known |= {"angles": found["step"] * np.array(steps, float), "surely_degrees": True}
        return known | {"flats": Field.even(found["white"]) if found.get("white") else None}
    return {"cone": path}


def _skyscan(numbers: dict[str, float]) -> dict[str, Any]:
    near, far = numbers["objecttosourcemm"], numbers["cameratosourcemm"]
    rows, line = numbers["numberofrows"], numbers.get("opticalaxisline")
    return {
        "shape": (rows, numbers["numberofcolumns"]),
        "near": near,
        "far": far,
        "element": numbers["imagepixelsizeum"] / 1000 * far / near,
        "row": None if line is None else rows - 1 - line,  # Lines count from the bottom.
        "step": numbers["rotationstepdeg"],
        "white": numbers.get("referenceintensity"),
    }


def _nikon(numbers: dict[str, float]) -> dict[str, Any]:
    return {
        "shape": (numbers["detectorpixelsy"], numbers["detectorpixelsx"]),
        "near": numbers["srctoobject"],
        "far": numbers["srctodetector"],
        "element": numbers["detectorpixelsizex"],
        "step": numbers["angularstep"],
        "white": numbers.get("whitelevel"),
    }


def _waygate(numbers: dict[str, float]) -> dict[str, Any]:
    near, far = numbers["fod"], numbers["fdd"]
    return {
        "shape": (numbers["dimy"], numbers["dimx"]),
        "near": near,
        "far": far,
        "element": numbers["voxelsizex"] * far / near,
        "row": numbers.get("cy"),
        "white": numbers.get("freeray"),
        "step": numbers["rotationsector"] / numbers["numberimages"],
    }
