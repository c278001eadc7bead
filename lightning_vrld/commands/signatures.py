"""Read classes' options from their source, since importing them would load torch."""

import ast
import re
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import docstring_parser

from lightning_vrld.commands.catalogue import Option


def options_of(name: str, prefix: str) -> Iterator[Option]:
    """Yield the options of one of the package's classes, and of the option groups inside it."""
    node = _find_class(name)
    assert node is not None, name
    for base in node.bases:
        if _find_class(ast.unparse(base)):
            yield from options_of(ast.unparse(base), prefix)
    described = docstring_parser.parse(ast.get_docstring(node) or "").params
    helps = {entry.arg_name: " ".join((entry.description or "").split()) for entry in described}
    for key, annotation, default in _parameters(node):
        if annotation.isidentifier() and _find_class(annotation):
            yield from options_of(annotation, f"{prefix}{key}.")
        else:
            kind = eval(annotation, {"Literal": Literal})  # The package's own source.
            yield Option(prefix + key, kind, _value(default), helps.get(key, ""))


def trainer_options() -> list[str]:
    """List the arguments of the installed Lightning's `Trainer`."""
    spec = find_spec("lightning")
    assert spec is not None
    source = Path(str(spec.origin)).parent / "pytorch" / "trainer" / "trainer.py"
    trainer = _class_in(source.read_text("utf-8"), "Trainer")
    return [key for key, _, _ in _parameters(trainer)]


def _parameters(node: ast.ClassDef) -> Iterator[tuple[str, str, ast.expr | None]]:
    """Yield the name, annotation and default of a dataclass's fields or of `__init__`'s own."""
    for item in node.body:
        if isinstance(item, ast.AnnAssign):
            yield ast.unparse(item.target), ast.unparse(item.annotation), item.value
        elif isinstance(item, ast.FunctionDef) and item.name == "__init__":
            arguments = [*item.args.args[1:], *item.args.kwonlyargs]
            defaults = [*item.args.defaults, *item.args.kw_defaults]
            for argument, default in zip(arguments, defaults, strict=True):
                yield argument.arg, ast.unparse(argument.annotation or ast.Name("object")), default


def _value(default: ast.expr | None) -> object:
    if isinstance(default, ast.Call):  # field(default_factory=...)
        return eval(ast.unparse(default.keywords[0].value))()
    return default and ast.literal_eval(default)


@cache
def _find_class(name: str) -> ast.ClassDef | None:
    opening = re.compile(rf"\nclass {re.escape(name)}\b")
    return next((_class_in(text, name) for text in _sources() if opening.search(text)), None)


def _class_in(source: str, name: str) -> ast.ClassDef:
    return next(n for n in ast.parse(source).body if isinstance(n, ast.ClassDef) and n.name == name)


@cache
def _sources() -> list[str]:
    return [path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("*.py")]
