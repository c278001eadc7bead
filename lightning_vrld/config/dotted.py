"""Nested settings, and their dotted option names."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from typing import Any


def flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested settings into dotted option names and their values."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def nest(flat: dict[str, Any]) -> dict[str, Any]:
    """Undo `flatten`."""
    settings: dict[str, Any] = {}
    for name, value in flat.items():
        *groups, key = name.split(".")
        level = settings
        for group in groups:
            if not isinstance(level.get(group), dict):
                level[group] = {}
            level = level[group]
        level[key] = value
    return settings


def changes(before: Mapping[str, Any], now: Mapping[str, Any], free: Sequence[str] = ()) -> str:
    """Name the first few dotted options that have changed, but for those that match `free`."""
    changed = [key for key in before if before[key] != now.get(key)]
    fixed = [key for key in changed if not any(fnmatch(key, pattern) for pattern in free)]
    return "; ".join(f"{key} was {before[key]}, is {now.get(key)}" for key in fixed[:4])
