"""Find and read config files and presets."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning_vrld import migrations
from lightning_vrld.cli.listing import COMMANDS
from lightning_vrld.cli.typed_yaml import dump_yaml, load_yaml
from lightning_vrld.errors import require, require_known
from lightning_vrld.system.files import bundled

FORMAT_VERSION = 2


def presets() -> list[str]:
    """List the bundled presets."""
    return sorted(path.name for path in bundled("configs").glob("*.yaml"))


def find_config(name: str) -> Path:
    """Return the file of that name or, where none exists, the bundled preset."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    preset = f"{name.removeprefix('configs/').removesuffix('.yaml')}.yaml"
    require(
        preset in presets(),
        f"--config: {name} is neither a file nor a preset ({', '.join(presets())}).",
    )
    return bundled("configs") / preset


def is_preset(path: Path) -> bool:
    """Say whether a config is a bundled one."""
    return path.resolve().parent == bundled("configs").resolve()


def read_config(path: Path) -> dict[str, Any]:
    """Read a config of any release."""
    stored = load_yaml(path)
    require(isinstance(stored, dict), f"{path} holds no settings. Start from a preset.")
    require_known(path, stored.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    return migrations.config(stored)


def has_earlier_sampler(path: Path) -> bool:
    """Say whether a saved config is that of a run which an earlier sampler began."""
    return migrations.sampler_of(load_yaml(path)) < migrations.SAMPLER


def settings_for(command: str, path: Path) -> dict[str, Any]:
    """Read a config, without the options of other commands, so that presets serve them all."""
    owned = {option.name for listing in COMMANDS.values() for option in listing.options}
    foreign = owned - {option.name for option in COMMANDS[command].options}
    settings = read_config(path)
    return {str(key): value for key, value in settings.items() if key not in foreign}


def dump_config(settings: dict[str, Any]) -> str:
    """Return the YAML of resolved settings, with the format version."""
    return dump_yaml({"format_version": FORMAT_VERSION, **settings})


def split_configs(arguments: Sequence[str]) -> tuple[list[Path], list[str]]:
    """Separate the `--config` files from the other arguments, which win over them."""
    paths, rest = [], []
    queue = iter(arguments)
    for argument in queue:
        option, _, value = argument.partition("=")
        if option in ("-c", "--config"):
            name = value or next(queue, "")
            require(name, f"--config needs a file or a preset ({', '.join(presets())}).")
            paths.append(find_config(name))
        else:
            rest.append(argument)
    return paths, rest


def named_values(arguments: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield each option's name and its text, or `True` if it has none."""
    for argument, after in zip(arguments, [*arguments[1:], "--"], strict=False):
        if argument.startswith("--"):
            name, equals, value = argument[2:].partition("=")
            yield name, value if equals else True if after.startswith("--") else after
