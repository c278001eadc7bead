"""Answer `--help`, and catch mistyped options and values, before torch is loaded."""

import difflib
import textwrap
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lightning_vrld.cli.configs import named_values, presets, settings_for, split_configs
from lightning_vrld.cli.generated import LIGHTNING, OPTIONS, TRAINER
from lightning_vrld.cli.listing import COMMANDS, Option, own_options
from lightning_vrld.errors import InputError, require
from lightning_vrld.keywords import in_words, parsed
from lightning_vrld.nesting import flatten


def all_options(command: str) -> list[Option]:
    """List a command's options, other than the trainer's."""
    seed = Option("seed_everything", int | bool, 0, "Seeds all noise.")
    return [*own_options(command), seed, *OPTIONS[str(COMMANDS[command].like)]]


def help_text(command: str) -> str:
    """Return a command's manual."""
    entries = [
        ("--config NAME", f"A YAML file of these options, or a preset: {', '.join(presets())}."),
        ("--print_config", "Print the resolved settings, and exit."),
        *(
            (f"--{o.name} {in_words(o.type)} (default: {_as_typed(o.default)})", o.help)
            for o in all_options(command)
        ),
        ("--trainer.NAME", f"Lightning's options: {', '.join(TRAINER)}."),
    ]
    indent = " " * 6
    lines = [
        f"  {head}\n{textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent)}"
        for head, text in entries
    ]
    usage = f"usage: python -m lightning_vrld {command} --config NAME [options]"
    return "\n".join([usage, "", COMMANDS[command].summary, "", *lines])


def precheck(command: str, arguments: Sequence[str]) -> None:
    """Refuse an unknown option, a value of the wrong type, or data that is not there."""
    options = {option.name: option for option in all_options(command)}
    known = [*options, "print_config", *(f"trainer.{name}" for name in TRAINER)]
    if version("lightning").split(".")[:2] != LIGHTNING.split("."):
        known.append("trainer")  # Another Lightning has other options, and will check them itself.
    data: Any = None
    for source, name, value in given_options(command, arguments):
        if name in options:
            typed = parsed(f"{source}{name}", options[name].type, value)
            data = typed if name == "data.path" else data
        # Groups can be set whole, and some options are dictionaries or classes.
        elif not any(_inside(name.rstrip("+"), key) or _inside(key, name) for key in known):
            raise InputError(f"{source}{name} is not an option. {_nearest(name, known, command)}")
    for path in [data] if isinstance(data, str) else data or []:
        found = path and Path(path).expanduser().exists()
        require(found, f"data.path: '{path}' does not exist. Check the spelling.")


def given_options(command: str, arguments: Sequence[str]) -> Iterator[tuple[str, str, Any]]:
    """Yield where each setting was made, its name and its value, in the order that they apply."""
    paths, rest = split_configs(arguments)
    for path in paths:
        for name, value in flatten(settings_for(command, path)).items():
            yield f"{path}: ", name, value
    yield from (("", name, value) for name, value in named_values(rest))


def _inside(name: str, group: str) -> bool:
    return f"{name}.".startswith(f"{group}.")


def _nearest(name: str, known: Sequence[str], command: str) -> str:
    # The right word in the wrong group is as likely as a slip of the finger.
    misplaced = [key for key in known if key.rpartition(".")[2] == name.rpartition(".")[2]]
    close = difflib.get_close_matches(name, misplaced or known, n=1, cutoff=0 if misplaced else 0.6)
    return f"Did you mean {close[0]}?" if close else f"`{command} --help` lists them."


def _as_typed(value: Any) -> str:
    return (
        "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )
