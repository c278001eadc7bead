"""A CT scan's geometry, from the arrays beside a sinogram or from a scanner's settings file."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.config.scans import MAX_SIDE
from lightning_vrld.core.slices import Array, Field, beam
from lightning_vrld.errors import require
from lightning_vrld.io.axes import long_axes, whole
from lightning_vrld.system.files import read_text

_SOURCE = "(source|src|focus|tube)"
_AXIS = "(obj(ect)?|orig(in)?|axis|sample|iso(cent(er|re))?|cent(er|re)|rot(ation)?(axis)?)"
_DETECTOR = "(det(ector)?|camera)"


def _between(first: str, second: str) -> str:
    pair = f"({first}(to|2)?{second}|{second}(to|2)?{first})"
    return f"(d|dist|distance)?{pair}(dist|distance)?"


_LENGTHS = {
    "near": f"sod|sad|fod|dso|{_between(_SOURCE, _AXIS)}",
    "far": f"sdd|fdd|dsd|{_between(_SOURCE, _DETECTOR)}",
    "behind": f"odd|dod|idd|{_between(_AXIS, _DETECTOR)}",
    "sid": "sid",
    "binned": "pixelsizepost",
    "width": f"du|ddetector|{_DETECTOR}((pixel|element)(size|width)?|spacing|pitch)[ux]?",
    "pixel": "pixel(size|pitch|width)?",
    "height": f"dv|{_DETECTOR}(pixel|pixelsize|spacing)[vy]",
    "source": f"{_SOURCE}(dist|distance|radius)|(dist|distance){_SOURCE}",
}
"""The names of each length, without their separators."""
_UNIT = re.compile(r"(.+?)(?:_(?:in_)?([cmu]?m))?", re.IGNORECASE)
_SHAPES_A_FAN = {"near", "far", "sid", "source"}

VENDORS = (".xtekct", ".pca")
"""Nikon's and Waygate's. SkyScan's is a `.log`."""
_TEXTS = (".log", ".txt", ".ini", ".cfg", ".json", ".yaml", ".yml", ".toml", ".xml")
_SETTING = re.compile(r'^[\s{"<]*([a-z][\w ()/-]*)"?\s*[=:>]\s*"?([-+]?[\d.]+(?:e[-+]?\d+)?)', re.M)
_NEAR = re.compile(r"sod|fod|dso|(distance)?(src|source)(to)?(obj|origin|axis).*|objecttosource.*")
_FAR = re.compile(r"sdd|fdd|dsd|(distance)?(src|source)(to)?det.*|cameratosource.*")
_HELIX = re.compile(r"trajectory=(spiral|helical)|\[helixscan\]\s*active=1")

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_SPELLINGS = {
    "meter|metre": "m",
    "micron": "um",
    "centi": "c",
    "milli": "m",
    "micro|µ|μ": "u",
    "nano": "n",
}


def angles_beside(arrays: Mapping[str, Any], data: str) -> dict[str, Any]:
    """Take the one vector that is named as angles are, and is as long as an axis of the data."""
    vectors = {
        name: sizes[0]
        for name, array in arrays.items()
        if re.search("angle|theta", leaf(name), re.IGNORECASE)
        and len(sizes := long_axes(array.shape)) == 1
        and sizes[0] <= MAX_SIDE
    }
    names = _nearest([name for name in vectors if vectors[name] in arrays[data].shape], data)
    # A plain name settles doubt. If its length is wrong, that is the fault to report.
    plain = [name for name in names or vectors if leaf(name).lower() in ("angles", "theta")]
    names = _nearest(plain, data) or names
    if len(names) != 1:
        return {}
    array = arrays[names[0]]
    named = re.search("rad|deg", leaf(names[0]), re.IGNORECASE)
    unit = getattr(array, "attrs", {}).get("units", named and named[0])
    return angles_in(whole(array), unit) | {"assumed": (f"the angles are from {names[0]}",)}


def lengths_beside(parameters: Mapping[str, Any], data: str, path: Path) -> dict[str, Any]:
    """Return the fields of a fan beam. One whose distances are in doubt is marked as a `cone`."""
    lengths = _lengths(parameters, data)
    if not _SHAPES_A_FAN & lengths.keys():
        width = lengths.get("binned", lengths.get("width", lengths.get("pixel")))
        is_helsinki = any(leaf(name) in ("pixelSize", "pixelSizePost") for name in parameters)
        is_sure = is_helsinki or "width" in lengths  # A bare `pixel` may be the image's.
        return {"detector_pixel": width} if is_sure and width and math.isfinite(width) else {}
    near, far, behind, sid = (lengths.get(kind) for kind in ("near", "far", "behind", "sid"))
    # SID is from the source to the isocentre for some, and to the image receptor for others.
    if near:
        far = far or sid
    elif far or behind:
        near = sid
    if behind and near and not far:
        far = near + behind
    if behind and far and not near:
        near = far - behind
    width = lengths.get("binned", lengths.get("width", lengths.get("pixel", math.nan)))
    if not (near and far and math.isfinite(near + far)):
        return {"cone": path} | ({"detector_pixel": width} if math.isfinite(width) else {})
    known = {"source_origin": near, "source_detector": far, "detector_pixel": width}
    height = lengths.get("height", math.nan)
    return known | ({"row_height": height} if math.isfinite(height) else {})


def _lengths(parameters: Mapping[str, Any], data: str) -> dict[str, float]:
    """Return each length that is named, in millimetres if its unit is, or NaN if it is in doubt."""
    parts = {name: _UNIT.fullmatch(leaf(name) or "?") for name in parameters}
    lengths = {}
    for kind, pattern in _LENGTHS.items():
        units = {
            name: millimetres(part[2] or "mm") or 1
            for name, part in parts.items()
            if part and re.fullmatch(pattern, re.sub(r"[\W_]", "", part[1].lower()))
        }
        names = [name for name in units if parameters[name] is not None] or [*units]
        values = [units[name] * _number(parameters[name]) for name in _nearest(names, data)]
        # A parallel beam's files may give the distances as 0 or infinite.
        if values := [value for value in values if value not in (0, math.inf)]:
            lengths[kind] = values[0] if np.allclose(values, values[0]) else math.nan
    return lengths


def _number(value: Any) -> float:
    """Return the number that all of a small array holds, or NaN."""
    if value is None or value.dtype.kind not in "iuf" or not 0 < math.prod(value.shape) <= MAX_SIDE:
        return math.nan
    numbers = np.ravel(whole(value))
    scale = millimetres(getattr(value, "attrs", {}).get("units", "mm")) or 1
    return scale * float(numbers[0]) if (numbers == numbers[0]).all() else math.nan


def _nearest(names: list[str], data: str) -> list[str]:
    """Prefer the names within the data's own struct or group."""
    return [name for name in names if name.startswith(group(data))] or names


def leaf(name: str) -> str:
    """Return a name without those of the structs or groups that hold it."""
    return re.split("[./]", name)[-1]


def group(name: str) -> str:
    """Return what comes before the `leaf`."""
    return name.removesuffix(leaf(name))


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
    names = _settings(read_text(path).lower())
    return any(map(_NEAR.fullmatch, names)) and any(map(_FAR.fullmatch, names))


def read_settings(path: Path, shape: tuple[int, int], steps: Array) -> dict[str, Any]:
    """Return the fields of a `SinogramSlice` that a settings file gives.

    A file that is not understood, or is of other images, only shows that the beam is a cone.

    Args:
        path: The file.
        shape: The (rows, columns) of a view.
        steps: How many steps (views,) each view lies after the first.
    """
    text = read_text(path).lower()
    require(
        not _HELIX.search(text),
        f"{path} describes a helical scan, which cannot be reconstructed. Give a circular one.",
    )
    for vendor in (_skyscan, _nikon, _waygate):
        try:
            found = vendor(_settings(text))
        except (KeyError, ZeroDivisionError):
            continue
        if found["shape"] != shape or not 0 < found["near"] <= found["far"]:
            break
        known = beam(found["element"], shape[1], found["near"], found["far"])
        known |= {"central_row": found.get("row"), "is_row": True}
        known |= {"angles": found["step"] * np.array(steps, float), "surely_degrees": True}
        return known | {"flats": Field.even(found["white"]) if found.get("white") else None}
    return {"cone": path}


def _settings(text: str) -> dict[str, float]:
    """Return the first number that each name is set to. Names keep only their letters."""
    pairs = _SETTING.findall(text.replace(",", "\n"))[::-1]
    numbers = ((name, value) for name, value in pairs if re.fullmatch(r"[^.]*\.?[^.]*\d\.?", value))
    return {re.sub("[^a-z]", "", name): float(value) for name, value in numbers}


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


def angles_in(values: Any, unit: Any) -> dict[str, Any]:
    """Return the fields of a `SinogramSlice` for angles whose unit may be named."""
    angles, name = np.ravel(values).astype(float), as_text(unit)
    if name.startswith("rad"):
        return {"angles": np.degrees(angles)}
    return {"angles": angles, "surely_degrees": name.startswith("deg")}


def millimetres(unit: Any) -> float | None:
    """Return a unit of length in millimetres, if it is known."""
    name = as_text(unit).strip().removesuffix("s")
    for long, short in _SPELLINGS.items():
        name = re.sub(long, short, name)
    return _MILLIMETRES.get(name)


def as_text(value: Any) -> str:
    """Return an HDF5 string, which may be bytes or an array of one, in lower case."""
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).lower()
