"""Find the input files under some paths, and give each a name and a split."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lightning_vrld.data import detect
from lightning_vrld.errors import InputError, require
from lightning_vrld.files import RUN_MARKER

_SPLIT_FOLDER = re.compile(r"(?:^|_)(train|val|test)(?:ing|id|idation)?(?:_|$)")


@dataclass(frozen=True)
class Found:
    """An input file.

    Args:
        path: Where it lies.
        name: The stem of its outputs, unique in the run.
        split: `train`, `val` or `test` where its folders say so.
        named: Whether the user named the file itself, rather than a folder above it.
    """

    path: Path
    name: str
    split: str | None
    named: bool


def extension(path: Path) -> str:
    """Return the lower-case extension, counting `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def as_paths(paths: str | Path | Sequence[str | Path]) -> list[Path]:
    """Accept one path or several."""
    several = [paths] if isinstance(paths, str | Path) else paths
    return [Path(path).expanduser() for path in several]


def find(
    roots: Sequence[Path], wanted: Callable[[Path], bool], detect_file: str, mode: int
) -> list[Found]:
    """List the wanted files in name order, and every file that is named outright.

    Of a 2DeteCT tree, only each slice's `detect_file` in the given mode is listed.
    """
    found: dict[Path, Found] = {}
    for root in roots:
        require(root.exists(), f"data.path: {root} does not exist. Check the spelling.")
        for path in _walk(root) if root.is_dir() else [root]:
            named = path == root
            place = detect.locate(path)
            if place:
                chosen = place[1] == mode or path.parent == root
                keep = named or (chosen and path.name.lower() == detect_file)
                name, split = f"slice{place[0]:05d}_mode{place[1]}", detect.split_of(place[0])
                entry = Found(path, name, split, named)
            else:
                keep = named or wanted(path)
                entry = Found(path, _stem(path), _split(path.relative_to(root).parent), named)
            if keep:
                found.setdefault(path.resolve(), entry)
    return _with_unique_names(list(found.values()))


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


def _stem(path: Path) -> str:
    suffix = extension(path)
    # DICOM files are often named by an identifier such as 1.2.840.5, which has no extension.
    return path.name if suffix[1:].isdigit() or not suffix else path.name[: -len(suffix)]


def _split(folders: Path) -> str | None:
    matches = (_SPLIT_FOLDER.search(part.lower()) for part in folders.parts)
    return next((match[1] for match in matches if match), None)


def _with_unique_names(files: list[Found]) -> list[Found]:
    """Where names clash, even by case alone, add the folders, the extension, then a number."""
    if len(files) < 2:
        return files
    common = os.path.commonpath([file.path.absolute().parent for file in files])
    longer: list[Callable[[int, Found], str]] = [
        lambda _, file: "__".join(
            [*file.path.absolute().parent.relative_to(common).parts, file.name]
        ),
        lambda _, file: f"{file.name}_{extension(file.path)[1:]}",
        lambda number, file: f"{file.name}_{number}",
    ]
    for lengthen in longer:
        counts = Counter(file.name.casefold() for file in files)
        files = [
            replace(file, name=lengthen(number, file)) if counts[file.name.casefold()] > 1 else file
            for number, file in enumerate(files)
        ]
    return files
