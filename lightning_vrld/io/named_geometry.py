"""A sinogram's angles and lengths, from what lies beside it under the usual names."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.slices import MAX_SIDE
from lightning_vrld.io.axes import long_axes, whole
from lightning_vrld.io.units import angles_in, millimetres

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


def leaf(name: str) -> str:
    """Return a name without those of the structs or groups that hold it."""
    return re.split("[./]", name)[-1]


def group(name: str) -> str:
    """Return what comes before the `leaf`."""
    return name.removesuffix(leaf(name))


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
