"""The units of angles and lengths, as files name them or leave them out."""

from typing import Any

import numpy as np

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_SPELLINGS = {
    "meter": "m",
    "metre": "m",
    "micron": "um",
    "µ": "u",
    "μ": "u",
    "centi": "c",
    "milli": "m",
    "micro": "u",
    "nano": "n",
}


def text(value: Any) -> str:
    """Return an HDF5 string, which may be bytes or an array of one, in lower case."""
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).lower()


def angles_in(values: Any, unit: Any) -> dict[str, Any]:
    """Return the fields of a `SinogramSlice` for angles whose unit may be named."""
    angles, name = np.ravel(values).astype(float), text(unit)
    if name.startswith("rad"):
        return {"angles": np.degrees(angles)}
    return {"angles": angles, "surely_degrees": name.startswith("deg")}


def millimetres(unit: Any) -> float | None:
    """Return a unit of length in millimetres, if it is known."""
    name = text(unit).strip().removesuffix("s")
    for long, short in _SPELLINGS.items():
        name = name.replace(long, short)
    return _MILLIMETRES.get(name)
