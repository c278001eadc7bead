"""Options as dotted names and as keywords: how they are checked, and how errors name them."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from fnmatch import fnmatch
from os import PathLike, fspath
from typing import Any, Literal, TypeVar, get_args, get_origin

from jsonargparse import ArgumentError, ArgumentParser

from lightning_vrld.errors import InputError, require, suggest

T = TypeVar("T")

_PREFIX = re.compile(
    r"(?<![\w/.])(--)?(data\.(kspace\.|sinogram\.)?|model\.)(?=arc|key|[a-z_]{4,}\b)(?!tiff)"
)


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


def built(kind: Callable[..., T], given: Mapping[str, Any], others: Iterable[str] = ()) -> T:
    """Call a constructor with checked keywords. A slip may also have meant one of `others`."""
    known, values = inspect.signature(kind).parameters, dict(given)
    for name, value in given.items():
        require(name in known, f"There is no argument '{name}'. {suggest(name, [*known, *others])}")
        if is_dataclass(default := known[name].default):
            group = type(default)
            fix = f"{name} is a dictionary or a {group.__name__}, not {value!r:.80}."
            require(isinstance(value, Mapping | group), fix)
            values[name] = built(group, value) if isinstance(value, Mapping) else value
        elif not (name == "prior" and callable(value)):  # A program may give the object itself.
            values[name] = parsed(name, known[name].annotation, _plain(value))
    return kind(**values)


def _plain(value: Any) -> Any:
    """Turn paths, and NumPy's numbers and arrays, into what a config file would hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def parsed(name: str, kind: Any, value: Any) -> Any:
    """Return an option's value as its type, or refuse it."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=kind)
    with suppress(ArgumentError, TypeError):
        typed = parser.parse_object({"value": value}).value
        if typed is not None or type(None) in get_args(kind):
            return typed
    given = "nothing" if value is True or value is None else f"{value!r:.80}"
    raise InputError(f"{name} takes {in_words(kind)}, but was given {given}.")


def in_words(kind: Any) -> str:
    """Name a type as `--help` shows it."""
    if get_origin(kind) is Literal:
        return " | ".join(map(str, get_args(kind)))
    if get_origin(kind) in (list, dict):
        return str(kind).replace("typing.", "")
    if get_args(kind):
        return " | ".join(in_words(part) for part in get_args(kind) if part is not type(None))
    return str(kind.__name__)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Have errors say `arc` where a command's would say `--data.sinogram.arc`."""
    try:
        yield
    except InputError as error:
        error.args = (_PREFIX.sub("", str(error)),)
        raise
