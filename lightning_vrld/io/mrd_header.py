"""Fields of ISMRMRD's XML header, which fastMRI's files hold too.

The `ismrmrd` package's own parser refuses a header that strays from its schema, as many do, and
its messages quote values, which may be the patient's. So only the fields in use are looked up.
"""

from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np


def parse(stored: Any) -> Element | None:
    """Return the root of an HDF5 dataset's XML, or nothing if it is absent or is not XML."""
    if stored is None:
        return None
    try:
        raw = b"".join(np.ravel(stored[()]))
        return fromstring(raw.decode("utf-8-sig", "replace").strip("\0 \t\r\n"))
    except (ParseError, TypeError):
        return None


def text(element: Element | None, path: str) -> str:
    """Return the text at a path, or none."""
    found = None if element is None else element.findtext("{*}" + path.replace("/", "/{*}"))
    return (found or "").strip()


def number(element: Element | None, path: str) -> float:
    """Return the positive number at a path, or 0 for anything else."""
    try:
        found = float(text(element, path))
    except ValueError:
        return 0.0
    return found if 0 < found < 1e6 else 0.0


def numbers(element: Element | None, group: str, *names: str) -> tuple[float, ...] | None:
    """Read some fields of a group, or nothing unless each is a positive number."""
    found = tuple(number(element, f"{group}/{name}") for name in names)
    return found if all(found) else None
