"""Faults that the user can fix. The command line prints each as one line."""

import difflib
from collections.abc import Iterable

AGREED = "is_on_every_rank"
"""The attribute of a fault that all ranks raise together."""


class InputError(ValueError):
    """A file or a setting is wrong. The message names it, and the fix."""


class DivergenceError(RuntimeError):
    """The chains or the training loss left the finite numbers."""


class RunFailed(RuntimeError):
    """Some of a run's work failed. The rest is saved."""


class Stopped(Exception):
    """The run was told to stop, and has saved its state."""

    def __init__(self, signal: int) -> None:
        super().__init__("Stopped. Run the same command again to continue.")
        self.status = 128 + signal

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Stopped, (self.status - 128,)


def require(condition: object, message: str) -> None:
    """Raise an `InputError` unless the condition holds."""
    if not condition:
        raise InputError(message)


def require_positive(prefix: str, **values: float | None) -> None:
    """Check that each option is finite and above zero. `None` means unset, and passes."""
    for name, value in values.items():
        require(
            value is None or 0 < value < float("inf"),
            f"{prefix}{name} must be above zero, not {value}.",
        )


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence with the choice that a mistyped word is closest to, or with them all."""
    known = list(dict.fromkeys(choices))
    close = difflib.get_close_matches(word, known, n=1)
    return (
        f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(known) or 'nothing'}."
    )


def require_known(path: object, version: object, latest: int) -> None:
    """Refuse a stored file whose format is newer than this release."""
    later = f"{path} has format_version {version}, from a later release. Upgrade lightning_vrld."
    require(version in range(1, latest + 1), later)
