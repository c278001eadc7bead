"""The command line: choose a command, and print each fault as one line."""

import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from lightning_vrld.cli import experiment
from lightning_vrld.cli.options import COMMANDS, Arguments, parser_for
from lightning_vrld.config.files import presets
from lightning_vrld.errors import (
    AGREED,
    DivergenceError,
    InputError,
    RunFailed,
    Stopped,
    require,
    suggest,
)
from lightning_vrld.system.files import fix_for, log_traceback, unexpected
from lightning_vrld.system.process import HELPER, importing


def main(arguments: Sequence[str]) -> int:
    """Run one command, and return the exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0 if arguments else 2
    name, *rest = arguments
    output = Path()
    try:
        require(name in COMMANDS, f"'{name}' is not a command. {suggest(name, COMMANDS)}")
        if name == "experiment":
            study = experiment.parse(rest)
            output = study.output
            experiment.run(study)
        elif {"-h", "--help"} & set(rest):
            print(parser_for(name).format_help(), flush=True)
        else:
            given = Arguments(name, rest)
            given.check()
            output = given.output
            with importing():
                command = getattr(importlib.import_module(f"{__name__}.{name}"), name.title())
            command(given).execute()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Exception, KeyboardInterrupt) as error:
        # The first rank answers for those that it started. Lightning would kill it if they failed.
        if HELPER in os.environ and (hasattr(error, AGREED) or isinstance(error, Stopped)):
            return 0
        message, status = _verdict(error, output)
        print(f"error: {' '.join(message.split())}", file=sys.stderr)
        return status
    return 0


def _verdict(error: BaseException, output: Path) -> tuple[str, int]:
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
            return f"{error}. {fix_for(error)} {log_traceback(error, output)}", 1
    return unexpected(error, output), 1


def _usage() -> str:
    commands = "\n".join(f"  {name:<11} {listing.summary}" for name, listing in COMMANDS.items())
    return (
        "usage: python -m lightning_vrld COMMAND --config NAME [--data.path PATH] [--output DIR]\n"
        f"\ncommands:\n{commands}\n\npresets:\n  {', '.join(presets())}\n\n"
        "COMMAND --help lists the options."
    )
