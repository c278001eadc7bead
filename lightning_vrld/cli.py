"""The command line: choose a command, and print each curable fault as one line."""

import importlib
import sys
from collections.abc import Sequence

from lightning_vrld.commands.configs import presets
from lightning_vrld.errors import DivergenceError, InputError, RunFailed, Stopped, require

COMMANDS = {
    "fit": "Train a prior on images.",
    "predict": "Reconstruct scans, with a standard deviation for each pixel.",
    "calibrate": "Fit intervals with a stated coverage, on validation scans.",
    "tune": "Search for a method's best options, on validation scans.",
    "compare": "Run several methods on the same measurements, and tabulate them.",
    "experiment": "Run one of the paper's three synthetic studies.",
}


def main(arguments: Sequence[str]) -> int:
    """Run one command, and return the exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0 if arguments else 2
    name, *rest = arguments
    try:
        require(name in COMMANDS, f"'{name}' is not a command. Choose from {', '.join(COMMANDS)}.")
        importlib.import_module(f"lightning_vrld.commands.{name}").run(rest)
    except InputError as error:
        return _fail(error, 2)
    except (DivergenceError, RunFailed, OSError) as error:
        return _fail(error, 1)
    except Stopped as stop:
        return _fail(stop, stop.status)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    return 0


def _fail(error: object, status: int) -> int:
    print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
    return status


def _usage() -> str:
    commands = "\n".join(f"  {name:<11} {summary}" for name, summary in COMMANDS.items())
    return (
        "usage: python -m lightning_vrld COMMAND --config NAME [--data.path PATH] [--output DIR]\n"
        f"\ncommands:\n{commands}\n\npresets:\n  {', '.join(presets())}\n\n"
        "COMMAND --help lists the options."
    )
