"""Find the scans that lie in many files, so that no part of one is opened as a scan itself."""

from collections.abc import Sequence
from pathlib import Path

import h5py

from lightning_vrld.io.angle_lists import NAME
from lightning_vrld.io.companions import Folders
from lightning_vrld.io.discovery import stem, unique
from lightning_vrld.io.folders import find_scans
from lightning_vrld.io.nexus import Nexus
from lightning_vrld.io.projections import Pictures
from lightning_vrld.io.reader import quietly
from lightning_vrld.system.files import naming_faults
from lightning_vrld.system.ranks import divided


def gather(
    paths: Sequence[Path], roots: Sequence[Path], axes: str | None
) -> tuple[dict[Path, tuple[Pictures, str]], set[Path]]:
    """Return named scans of many pictures, by their first view, and all files that are parts."""
    folders, loose = Folders(), [path for path in paths if path not in roots]
    found = list(find_scans(loose, axes, folders))
    parts = {path for _, files in found for path in files}
    others = [path for path in paths if path.absolute() not in parts]
    parts.update(*divided(_linked, others))
    for near in (folders.of_file(path) for path in others if not NAME.fullmatch(path.name)):
        fields = near.flats | near.darks | dict.fromkeys(near.angles, True)
        parts.update(path for path, is_named in fields.items() if is_named and path not in roots)
    taken = {path.resolve() for path in parts}
    names = {path: stem(path) for path in paths if path.resolve() not in taken}
    scans = {pictures.views.paths[0]: pictures for pictures, _ in found}
    for first in scans:  # The views' own folder often has a name such as `tiffs`.
        root = next(root for root in roots if first.is_relative_to(root))
        is_alone = sum(other.is_relative_to(root) for other in scans) == 1
        names[first] = (root if is_alone else first.parent).resolve().name
    names = unique(names)
    return {first: (pictures, names[first]) for first, pictures in scans.items()}, taken


def _linked(path: Path) -> set[Path]:
    """Return the other files that a NeXus file links to."""
    with naming_faults(path), quietly():
        is_nexus = h5py.is_hdf5(path) and Nexus.recognises(path, Nexus.signatures[0])
        linked = Nexus.linked(path) if is_nexus else set()
        return {other for other in linked if not other.samefile(path)}
