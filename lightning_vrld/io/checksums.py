"""Sum up a record field by field, to notice what has changed in an input."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

_NO_PART = ("assumed", "subject")
"""Fields that shape no result. Nor do paths, as inputs may move."""


def field_sums(record: Any) -> dict[str, str]:
    """Return a checksum for each field of a dataclass, or for the `values` of a bare array.

    A field at its default is left out, so that a later release can add fields.
    """
    if not is_dataclass(record):
        return {"values": digest(record)}
    sums = {}
    for field in fields(record):
        value = getattr(record, field.name)
        is_default = not isinstance(value, np.ndarray) and value == field.default
        if not (is_default or field.name in _NO_PART or isinstance(value, Path)):
            sums[field.name] = digest(value)
    return sums


def digest(value: Any) -> str:
    """Return one checksum of arrays, with their shapes and types, and of whatever holds them."""
    if is_dataclass(value):
        value = field_sums(value)
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        total = hashlib.sha256(f"{value.dtype.str} {value.shape}".encode())
        total.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    elif isinstance(value, tuple | list):
        total = hashlib.sha256(" ".join(map(digest, value)).encode())
    else:
        total = hashlib.sha256(b"" if isinstance(value, Path) else ascii(value).encode())
    return total.hexdigest()[:16]
