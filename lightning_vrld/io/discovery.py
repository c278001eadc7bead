"""Find the input files under some paths, and give each a name and a split."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from lightning_vrld.errors import InputError, require
from lightning_vrld.io import detect
from lightning_vrld.system.files import RUN_MARKER

_LEFTOVERS = ("~", ".bak", ".old", ".orig", ".part", ".partial", ".tmp")
_SPLIT_FOLDER = re.compile(r"(?:^|_)(train|val|test)(?:ing|id|idation)?(?:_|$)")


def extension(path: Path) -> str:
    """Return the lower-case extension, counting `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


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


def stem(path: Path) -> str:
    """Return a file's name without its extension."""
    suffix = extension(path)
    # DICOM files are often named by an identifier such as 1.2.840.5, which has no extension.
    return path.name if suffix[1:].isdigit() or not suffix else path.name[: -len(suffix)]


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
