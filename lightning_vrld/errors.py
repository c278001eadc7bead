"""Faults that the user can cure. The command line prints each as one line."""


class InputError(ValueError):
    """A file or a setting is wrong. The message names it, and the cure."""


class DivergenceError(RuntimeError):
    """The chains or the training loss left the finite numbers."""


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
