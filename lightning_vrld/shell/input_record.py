"""The record of a run's inputs, by which its continuation knows that they are the same."""

import json
from pathlib import Path

from lightning_vrld.errors import require, require_known
from lightning_vrld.outputs.tables import write_json
from lightning_vrld.shell.folder import FIX
from lightning_vrld.shell.manifest import CHECKSUMS

FORMAT_VERSION = 1
Checksums = dict[str, dict[str, str]]
"""For each input, a checksum of each of its fields."""


def changed_inputs(folder: Path, now: Checksums) -> list[str] | None:
    """Name the inputs that have changed, each with its fields. `None` if there is no record."""
    if not (record := folder / CHECKSUMS).exists():
        return None
    stored = json.loads(record.read_bytes())
    require_known(record, stored["format_version"], FORMAT_VERSION)
    changed = []
    for label, sums in now.items():
        before = stored["inputs"].get(label, {})
        if names := [name for name in before | sums if before.get(name) != sums.get(name)]:
            changed.append(f"{label}: {', '.join(names)}")
    return changed


def require_unchanged(folder: Path, changed: list[str]) -> None:
    """Refuse to continue a run if any of its inputs have changed."""
    names = "; ".join(changed[:4])
    require(not changed, f"{folder} holds a run on other inputs ({names}). {FIX}")


def record_inputs(folder: Path, now: Checksums) -> None:
    """Store the record."""
    write_json(folder / CHECKSUMS, {"format_version": FORMAT_VERSION, "inputs": now})
