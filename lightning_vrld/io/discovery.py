"""Find the input files under some paths, with their names, their splits and their trajectories."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io import detect
from lightning_vrld.io.bart import named_file, open_cfl
from lightning_vrld.io.npy import open_npy
from lightning_vrld.io.trajectories import coordinates
from lightning_vrld.system.files import RUN_MARKER, naming_faults

_LEFTOVERS = ("~", ".bak", ".old", ".orig", ".part", ".partial", ".tmp")
_SPLIT_FOLDER = re.compile(r"(?:^|_)(train|val|test)(?:ing|id|idation)?(?:_|$)")
_TRAJECTORY_ENDINGS = ("_trajectory", "_traj")
"""A file that is named like a scan, with one of these added, holds its trajectory."""


def as_paths(paths: str | Path | Sequence[str | Path]) -> list[Path]:
    """Accept one path or several."""
    several = [paths] if isinstance(paths, str | Path) else paths
    return [Path(path).expanduser() for path in several]


def find(
    roots: Sequence[Path], wanted: Callable[[Path], bool], detect_file: str | None, mode: int
) -> list[tuple[Path, str, str | None]]:
    """List the path, name and split of the wanted files, and of each that is named outright.

    Of a 2DeteCT tree, only each slice's `detect_file` in the given mode is listed.
    """
    found: dict[Path, tuple[Path, str, str | None]] = {}
    for root in roots:
        require(root.exists(), f"data.path: {root} does not exist. Check the spelling.")
        for path in _walk(root) if root.is_dir() else [root]:
            if place := detect.locate(path):
                keep = (
                    place[1] == mode or path.parent == root
                ) and path.name.lower() == detect_file
                name, split = f"slice{place[0]:05d}_mode{place[1]}", detect.split_of(place[0])
                if path == root or keep:
                    found.setdefault(path.resolve(), (path, name, split))
            elif path == root or (not path.name.lower().endswith(_LEFTOVERS) and wanted(path)):
                found.setdefault(path.resolve(), (path, stem(path), _split(path, root)))
    names = unique({path: name for path, name, _ in found.values()})
    return [(path, names[path], split) for path, _, split in found.values()]


def _walk(root: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}.")

    seen = set()
    for folder, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen or (RUN_MARKER in files and Path(folder) != root):
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name[0] != "." and name != "__MACOSX")
        yield from (Path(folder, name) for name in sorted(files) if name[0] != ".")


def _split(path: Path, root: Path) -> str | None:
    matches = (_SPLIT_FOLDER.search(part.lower()) for part in path.relative_to(root).parent.parts)
    return next((match[1] for match in matches if match), None)


def unique(names: dict[Path, str]) -> dict[Path, str]:
    """Where names clash, even by case alone, add the folders, the extension, then a number."""
    common = os.path.commonpath([path.absolute().parent for path in names] or [Path.cwd()])
    for way in ("{folders}", "{name}_{suffix}", "{name}_{number}"):
        counts = Counter(name.casefold() for name in names.values())
        for number, (path, name) in enumerate(names.items()):
            if counts[name.casefold()] > 1:
                folders = "__".join([*path.absolute().parent.relative_to(common).parts, name])
                suffix = extension(path)[1:]
                names[path] = way.format(folders=folders, name=name, suffix=suffix, number=number)
    return names


def stem(path: Path) -> str:
    """Return a file's name without its extension."""
    suffix = extension(path)
    # DICOM files are often named by an identifier such as 1.2.840.5, which has no extension.
    return path.name if suffix[1:].isdigit() or not suffix else path.name[: -len(suffix)]


def extension(path: Path) -> str:
    """Return the lower-case extension, counting `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


@dataclass(frozen=True)
class TrajectoryFile:
    """A BART or NumPy file of positions, and what was `assumed` in finding it.

    A program may give the `array` itself. The path is then only what messages call it.
    """

    path: Path
    assumed: tuple[str, ...] = ()
    array: Array | None = field(default=None, compare=False, repr=False)

    @classmethod
    def named(cls, name: str) -> "TrajectoryFile":
        """Take the file of `data.kspace.trajectory`. BART's may be named without a suffix."""
        path = named_file(name)
        require(
            path.is_file(), f"data.kspace.trajectory: {name} does not exist. Check the spelling."
        )
        return cls(path)

    @classmethod
    def beside(cls, scan: Path) -> "TrajectoryFile | None":
        """Find the trajectory that is named after a scan."""
        suffixes = (".cfl", ".npy") if scan.suffix.lower() == ".cfl" else (".npy", ".cfl")
        names = (f"{scan.stem}{end}{suffix}" for suffix in suffixes for end in _TRAJECTORY_ENDINGS)
        # Unlike `Path.is_file`, this takes a name that has grown too long for a missing file.
        path = next((path for path in map(scan.with_name, names) if os.path.isfile(path)), None)  # noqa: PTH113
        return cls(path, (f"the trajectory is that of {path.name}",)) if path else None

    @property
    def is_bart(self) -> bool:
        """Whether its dimensions have BART's meanings."""
        return self.path.suffix.lower() == ".cfl"

    def positions(self) -> Array:
        """Read the positions (..., 3)."""
        if self.array is not None:
            return coordinates(self.array, self.path)
        with naming_faults(self.path):
            return coordinates((open_cfl if self.is_bart else open_npy)(self.path), self.path)
