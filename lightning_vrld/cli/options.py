"""The commands and their options. Help and slips are answered before torch is loaded."""

import copy
import difflib
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from jsonargparse import ActionConfigFile, ArgumentError, ArgumentParser, Namespace

from lightning_vrld.config import DataOptions, ModelOptions, TrainingDataOptions, TrainingOptions
from lightning_vrld.config.files import find_config, presets, read_config
from lightning_vrld.config.keywords import flatten, parsed
from lightning_vrld.errors import InputError, require

Layer = tuple[Path, dict[str, Any]]
"""Where some settings are from, and what they are."""


@dataclass(frozen=True)
class Option:
    """One command-line option, which is also a key of config files."""

    name: str
    type: Any
    default: Any
    help: str = ""


@dataclass(frozen=True)
class Listing:
    """What a command does, its own options, and the classes of its `model` and `data` options."""

    summary: str
    options: tuple[Option, ...] = ()
    groups: tuple[type, ...] = (ModelOptions, DataOptions)


_NIFTI = Option("nifti", bool, False, "Also write NIfTI, with the input's geometry.")
_METHODS = (
    "Any of direct, tv, red, pnp_fista, dps, pnp_dm, sgld, ml_vrld, sl_vrld, fast and pula, or "
    "configs that `tune` wrote, with commas between them. Unset: all eleven."
)
_CHANGES = "For any method, changes to its `model` settings. Other commands ignore this."

COMMANDS = {
    "fit": Listing("Train a prior on images.", groups=(TrainingOptions, TrainingDataOptions)),
    "predict": Listing(
        "Reconstruct scans, with a standard deviation for each pixel.", options=(_NIFTI,)
    ),
    "calibrate": Listing(
        "Fit intervals with a stated coverage, on validation scans.",
        options=(_NIFTI, Option("level", float, 0.9, "The coverage to reach.")),
    ),
    "tune": Listing(
        "Search for a method's best options, on validation scans.",
        options=(Option("trials", int, 20, "Trials in all, counting those of earlier runs."),),
    ),
    "compare": Listing(
        "Run several methods on the same measurements, and tabulate them.",
        options=(
            Option("methods", str | list[str] | None, None, _METHODS),
            Option("method_settings", dict[str, Any] | None, None, _CHANGES),
        ),
    ),
    "experiment": Listing("Run one of the paper's three synthetic studies.", groups=()),
}


LINKS = {
    "model.seed": "seed_everything",
    "data.seed": "seed_everything",
    "data.channels": "model.network.channels",
    "data.peak_quantile": "model.network.peak_quantile",
    "data.relative_phase": "model.network.relative_phase",
}
"""Fields that are no options, as they follow another."""


def _general(command: str) -> list[Option]:
    """List the options that belong to neither the model, the data nor the trainer."""
    return [
        Option("output", str, f"runs/{command}", "Where to write."),
        Option("overwrite", bool, False, "Delete an earlier run's results, instead of continuing."),
        Option("seed_everything", bool | int, 0, "Seeds all noise."),
        *COMMANDS[command].options,
    ]


def _grouped(command: str) -> Iterator[Option]:
    def walk(prefix: str, group: Any) -> Iterator[Option]:
        for field in fields(group):
            default = getattr(group, field.name, None)
            if is_dataclass(default):
                yield from walk(f"{prefix}{field.name}.", default)
            else:
                yield Option(prefix + field.name, field.type, default)

    for prefix, group in zip(("model.", "data."), COMMANDS[command].groups, strict=True):
        yield from walk(prefix, group)


def all_options(command: str) -> list[Option]:
    """List a command's options, other than the trainer's."""
    return [*_general(command), *(o for o in _grouped(command) if o.name not in LINKS)]


def parser_for(command: str) -> ArgumentParser:
    """Return the parser of all but the trainer's options."""
    parser = ArgumentParser(
        f"python -m lightning_vrld {command}",
        usage="%(prog)s --config NAME [options]",
        description=COMMANDS[command].summary,
        epilog="--trainer.NAME sets any argument of Lightning's Trainer, such as devices.",
        exit_on_error=False,
    )
    text = f"A YAML file of these options, or a preset: {', '.join(presets())}."
    parser.add_argument("-c", "--config", action=ActionConfigFile, help=text)
    for option in _general(command):
        switch: dict[str, Any] = {"nargs": "?", "const": True} if option.type is bool else {}
        parser.add_argument(
            f"--{option.name}", type=option.type, default=option.default, help=option.help, **switch
        )
    for key, group in zip(("model", "data"), COMMANDS[command].groups, strict=True):
        parser.add_class_arguments(group, key, sub_configs=True)
    for name in (option.name for option in _grouped(command) if option.name in LINKS):
        parser.link_arguments(LINKS[name], name, int if name.endswith("seed") else None)
    return parser


class Arguments:
    """What a command was given: config files in order, and then options that win over them."""

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        self.command = command
        self.layers: list[Layer] = []
        self.rest: list[str] = []
        queue = iter(arguments)
        for argument in queue:
            option, _, value = argument.partition("=")
            if option in ("-c", "--config"):
                name = value or next(queue, "")
                require(name, f"--config needs a file or a preset ({', '.join(presets())}).")
                path = find_config(name)
                self.layers.append((path, settings_for(command, path)))
            else:
                self.rest.append(argument)

    def __iter__(self) -> Iterator[tuple[str, str, Any]]:
        """Yield where each setting was made, its name and its value, as they apply in turn."""
        for path, settings in self.layers:
            yield from ((f"{path}: ", name, value) for name, value in flatten(settings).items())
        yield from (("", name, value) for name, value in _named_values(self.rest))

    @property
    def output(self) -> Path:
        """The output folder."""
        named = [value for _, name, value in self if name == "output"]
        return Path(str(named[-1]) if named else f"runs/{self.command}").expanduser()

    def check(self) -> None:
        """Refuse an unknown option, a value of the wrong type, or data that are not there."""
        types = {option.name: option.type for option in all_options(self.command)}
        data: Any = None
        for source, name, value in self:
            if name in types:
                typed = parsed(f"{source}{name}", types[name], value)
                data = typed if name == "data.path" else data
            elif not _is_among(name, [*types, "print_config"]):
                self._require_trainers(source, name, list(types))
        for path in [data] if isinstance(data, str) else data or []:
            found = path and Path(path).expanduser().exists()
            require(found, f"data.path: '{path}' does not exist. Check the spelling.")

    def _require_trainers(self, source: str, name: str, known: list[str]) -> None:
        if not name.startswith(("model", "data")):
            from lightning.pytorch import Trainer

            known += [f"trainer.{key}" for key in inspect.signature(Trainer).parameters]
        # The right word in the wrong group is as likely as a slip of the finger.
        misplaced = [key for key in known if key.rpartition(".")[2] == name.rpartition(".")[2]]
        close = difflib.get_close_matches(name, misplaced or known, 1, 0 if misplaced else 0.6)
        fix = f"Did you mean {close[0]}?" if close else f"`{self.command} --help` lists them."
        require(_is_among(name, known), f"{source}{name} is not an option. {fix}")

    def parse(self, parser: ArgumentParser, layers: Sequence[Layer]) -> Namespace:
        """Apply these layers to the defaults, and then the command line's options."""
        config, source = parser.get_defaults(), ""
        try:
            for path, settings in layers:
                source = f"{path}: "
                _drop_stale_options(config, flatten(settings).get("model.method"))
                config = parser.parse_object(copy.deepcopy(settings), config)
            source = ""
            _drop_stale_options(config, dict(_named_values(self.rest)).get("model.method"))
            return parser.parse_args(self.rest, config)
        except ArgumentError as error:
            raise InputError(f"{source}{error}") from error


def settings_for(command: str, path: Path) -> dict[str, Any]:
    """Read a config, without the options of other commands, so that presets serve them all."""
    owned = {option.name for listing in COMMANDS.values() for option in listing.options}
    foreign = owned - {option.name for option in COMMANDS[command].options}
    settings = read_config(path)
    return {str(key): value for key, value in settings.items() if key not in foreign}


def _drop_stale_options(config: Namespace, method: str | None) -> None:
    """Keep one method's options from passing to another, whose `step_size` means something else."""
    if method and method != config.get("model.method", method):
        config["model.options"] = None


def _named_values(arguments: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield each option's name and its text, or `True` if it has none."""
    for argument, after in zip(arguments, [*arguments[1:], "--"], strict=False):
        if argument.startswith("--"):
            name, equals, value = argument[2:].partition("=")
            yield name, value if equals else True if after.startswith("--") else after


def _is_among(name: str, known: Sequence[str]) -> bool:
    """Groups can be set whole, and some options are dictionaries or classes."""
    name = f"{name.rstrip('+')}."
    return any(name.startswith(f"{key}.") or f"{key}.".startswith(name) for key in known)
