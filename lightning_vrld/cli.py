"""The command line: choose a command, and print each curable fault as one line."""

import importlib
import os
import sys
from collections.abc import Sequence

from lightning_vrld.errors import DivergenceError, InputError, RunFailed, Stopped, require, suggest
from lightning_vrld.process import importing
from lightning_vrld.shell.configs import presets
from lightning_vrld.shell.listing import COMMANDS
from lightning_vrld.shell.precheck import help_text, precheck


def main(arguments: Sequence[str]) -> int:
    """Run one command, and return the exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0 if arguments else 2
    name, *rest = arguments
    try:
        require(name in COMMANDS, f"'{name}' is not a command. {suggest(name, COMMANDS)}")
        module = f"lightning_vrld.commands.{name}"
        if not COMMANDS[name].like:
            importlib.import_module(module).run(rest)
        elif {"-h", "--help"} & set(rest):
            print(help_text(name), flush=True)
        else:
            precheck(name, rest)
            with importing():
                command = getattr(importlib.import_module(module), name.title())
            command(rest).execute()
    except InputError as error:
        return _fail(error, 2)
    except (DivergenceError, RunFailed) as error:
        return _fail(error, 1)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error}. Check the space and permissions, then run the command again.", 1)
    except Stopped as stop:
        return _fail(stop, stop.status)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    return 0


def _fail(error: object, status: int) -> int:
    print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
    return status


def _usage() -> str:
    commands = "\n".join(f"  {name:<11} {listing.summary}" for name, listing in COMMANDS.items())
    return (
        "usage: python -m lightning_vrld COMMAND --config NAME [--data.path PATH] [--output DIR]\n"
        f"\ncommands:\n{commands}\n\npresets:\n  {', '.join(presets())}\n\n"
        "COMMAND --help lists the options."
    )
