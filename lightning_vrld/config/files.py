"""Find, read and write config files and presets."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from lightning_vrld import migrations
from lightning_vrld.errors import InputError, require, require_known
from lightning_vrld.system.files import bundled, read_text

FORMAT_VERSION = 3
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
"""Web pages and word processors put these in, and YAML takes them for letters."""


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


def dump_config(settings: dict[str, Any]) -> str:
    """Return the YAML of resolved settings, with the format version."""
    stored = {"format_version": FORMAT_VERSION, **settings}
    is_plain = not _ODD_SPACE.search(json.dumps(stored, ensure_ascii=False))
    return yaml.safe_dump(stored, sort_keys=False, allow_unicode=is_plain)  # Escapes read back.


def load_yaml(path: Path) -> Any:
    """Read YAML as people type, paste and save it."""
    try:
        return yaml.safe_load(_ODD_SPACE.sub(" ", read_text(path)))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1},' if mark else ''} is not valid YAML: "
            f"{getattr(error, 'problem', error)}. Indent with spaces, and put Windows paths in "
            "single quotes."
        ) from error
