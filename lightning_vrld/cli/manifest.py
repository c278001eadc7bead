"""The list of the files that runs wrote in a folder. No other file is deleted or replaced."""

import json
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from lightning_vrld.cli.unlisted import written_by_old_run
from lightning_vrld.errors import require, require_known
from lightning_vrld.system.files import EVENTS_SUFFIX, RUN_MARKER, partial_path, write_text

FORMAT_VERSION = 1
NAME = ".lightning_vrld.files.json"

_UNFORESEEN = (
    f"tensorboard/events.out.tfevents.*{EVENTS_SUFFIX}",
    f"tensorboard/rank[0-9]*/events.out.tfevents.*{EVENTS_SUFFIX}",
    ".state/slices/[0-9]*.safetensors",
    ".state/chains/[0-9]*/[0-9]*.safetensors",
    ".state/**/.*.partial",
    ".state/stop",
    ".state/compared.json",
)
"""What any rank may write at any time, and is known by its name."""
TOTALS, CHECKSUMS = ".state/inputs.json", ".state/checksums.json"
"""What a run's inputs were: one checksum for each, and one for each of its fields."""


class Manifest:
    """A file is listed before it is written, so that the list is whole even after a kill."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if (path := folder / NAME).exists():
            stored = json.loads(path.read_bytes())
            require_known(path, stored["format_version"], FORMAT_VERSION)
            names = map(Path, stored["files"])
        else:
            names = map(Path, written_by_old_run(folder))
        self.paths = {folder / name for name in names if not (name.anchor or ".." in name.parts)}

    def require_free(self, paths: Iterable[Path]) -> None:
        """Refuse to write where somebody else's file lies."""
        taken = [str(path) for path in paths if path not in self.paths and os.path.lexists(path)]
        require(
            not taken,
            f"This run would replace {', '.join(taken[:4])}, which no run here wrote. Move or "
            "rename what is there, or choose another --output.",
        )

    def add(self, paths: Collection[Path]) -> None:
        """List files that are about to be written."""
        self.require_free(paths)
        self.paths.update(paths)
        self._save()

    def within(self, folder: Path) -> set[Path]:
        """Return the listed files of one folder."""
        return {path for path in self.paths if path.parent == folder}

    def delete(self, paths: Iterable[Path]) -> None:
        """Delete files in this order, and the folders that this empties, but not links to them."""
        paths = list(paths)
        for path in paths:
            path.unlink(missing_ok=True)
            partial_path(path).unlink(missing_ok=True)
        inner = {parent for path in paths for parent in path.relative_to(self.folder).parents[:-1]}
        for folder in sorted(inner, reverse=True):
            with suppress(OSError):
                (self.folder / folder).rmdir()
        self.paths.difference_update(paths)
        self._save()

    def clear(self, kept: Collection[Path] = ()) -> None:
        """Delete all that runs wrote, but for these files."""
        self._save()  # An old run's files are known from others, which are about to go.
        for config in self.within(self.folder / "methods"):
            _clear_method(config.with_suffix(""))
        # A kill must leave neither a summary without its results, nor results without the
        # records of their inputs.
        listed = sorted(self.paths.difference(kept), key=lambda path: len(path.parts))
        unforeseen = [path for pattern in _UNFORESEEN for path in self.folder.glob(pattern)]
        self.delete([*listed, *unforeseen, self.folder / TOTALS, self.folder / CHECKSUMS])

    def _save(self) -> None:
        names = sorted(path.relative_to(self.folder).as_posix() for path in self.paths)
        stored = {"format_version": FORMAT_VERSION, "files": names}
        write_text(self.folder / NAME, json.dumps(stored, indent=0))


def _clear_method(folder: Path) -> None:
    """Clear a run that `compare` started. It stays a run's folder if anything else lies in it."""
    if not (folder / RUN_MARKER).exists():
        return
    Manifest(folder).clear()
    (folder / "config.yaml").unlink(missing_ok=True)
    if {path.name for path in folder.iterdir()} == {NAME, RUN_MARKER} and not folder.is_symlink():
        (folder / NAME).unlink()
        (folder / RUN_MARKER).unlink()
        folder.rmdir()
