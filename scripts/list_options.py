"""Write the table of options that lets `--help` and slips be answered without torch."""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import docstring_parser
import lightning
from lightning.pytorch import Trainer

from lightning_vrld.cli.fit import Fit
from lightning_vrld.cli.predict import Predict
from lightning_vrld.priors.protocol import Prior

TABLE = Path(__file__).parents[1] / "lightning_vrld/cli/generated.py"
LINKED = ("model.seed", "data.seed", "data.channels", "data.peak_quantile", "data.relative_phase")
"""Constructor arguments that other options set."""

OPENING = '''"""The options of the classes, as plain data. `make options` writes this file."""

from typing import Literal

from lightning_vrld.cli.listing import Option

'''


def rows(kind: type, prefix: str, defaults: Any = None) -> Iterator[str]:
    """Yield a line for each option of a class, and of the option groups inside it."""
    constructed_as = next(base for base in kind.__mro__ if "__init__" in vars(base))
    described = docstring_parser.parse(constructed_as.__doc__ or "").params
    helps = {entry.arg_name: " ".join((entry.description or "").split()) for entry in described}
    for key, parameter in inspect.signature(kind).parameters.items():
        name, default = prefix + key, getattr(defaults, key, parameter.default)
        if dataclasses.is_dataclass(default):
            yield from rows(type(default), f"{name}.", default)
        elif name not in LINKED:
            yield f"Option({name!r}, {_source(parameter.annotation)}, {default!r}, {helps[key]!r}),"


def _source(annotation: Any) -> str:
    text = inspect.formatannotation(annotation).removesuffix(f" | {Prior.__module__}.Prior")
    return f"{text[9:-1]} | None" if text.startswith("Optional[") else text


def options() -> str:
    """Return the source of the table, up to what depends on Lightning's version."""
    lines = ["OPTIONS = {"]
    for command in (Fit, Predict):
        model, data = command.classes()
        own = [*rows(model, "model."), *rows(data, "data.")]
        lines += [f"    {command.name!r}: [", *(f"        {row}" for row in own), "    ],"]
    return OPENING + "\n".join(lines) + "\n}\n"


def trainer() -> str:
    """Return the source that lists the installed Lightning's options."""
    release = ".".join(lightning.__version__.split(".")[:2])
    return f"LIGHTNING = {release!r}\nTRAINER = {list(inspect.signature(Trainer).parameters)}\n"


if __name__ == "__main__":
    TABLE.write_text(options() + trainer(), "utf-8")
