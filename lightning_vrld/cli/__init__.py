"""The command line: choose a command, and print each fault as one line."""

import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from lightning_vrld import tracebacks
from lightning_vrld.cli.configs import presets
from lightning_vrld.cli.listing import COMMANDS
from lightning_vrld.cli.precheck import help_text, precheck
from lightning_vrld.errors import (
    AGREED,
    DivergenceError,
    InputError,
    RunFailed,
    Stopped,
    require,
    suggest,
)
from lightning_vrld.system.files import fix_for
from lightning_vrld.system.process import HELPER, importing


def main(arguments: Sequence[str]) -> int:
    """Run one command, and return the exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0 if arguments else 2
    name, *rest = arguments
    tracebacks.keep_in(Path())
    try:
        require(name in COMMANDS, f"'{name}' is not a command. {suggest(name, COMMANDS)}")
        module = f"lightning_vrld.cli.{name}"
        if not COMMANDS[name].like:
            importlib.import_module(module).run(rest)
        elif {"-h", "--help"} & set(rest):
            print(help_text(name), flush=True)
        else:
            precheck(name, rest)
            with importing():
                command = getattr(importlib.import_module(module), name.title())
            command(rest).execute()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Exception, KeyboardInterrupt) as error:
        # The first rank answers for those that it started. Lightning would kill it if they failed.
        if HELPER in os.environ and (hasattr(error, AGREED) or isinstance(error, Stopped)):
            return 0
        message, status = _verdict(error)
        print(f"error: {' '.join(message.split())}", file=sys.stderr)
        return status
    return 0


def _verdict(error: BaseException) -> tuple[str, int]:
    """Return what to say of a fault, and the exit status."""
    match error:
        case InputError():
            return str(error), 2
        case DivergenceError() | RunFailed():
            return str(error), 1
        case Stopped():
            return str(error), error.status
        case KeyboardInterrupt():
            return "Interrupted.", 130
        case OSError():
            return f"{error}. {fix_for(error)} {tracebacks.keep(error)}", 1
    return tracebacks.unexpected(error), 1


def _usage() -> str:
    commands = "\n".join(f"  {name:<11} {listing.summary}" for name, listing in COMMANDS.items())
    return (
        "usage: python -m lightning_vrld COMMAND --config NAME [--data.path PATH] [--output DIR]\n"
        f"\ncommands:\n{commands}\n\npresets:\n  {', '.join(presets())}\n\n"
        "COMMAND --help lists the options."
    )
