"""Find the scans that lie in many files, so that no part of one is opened as a scan itself."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import h5py

from lightning_vrld.ranks import divided
from lightning_vrld.readers.discovery import stem, unique
from lightning_vrld.readers.folders import find_scans
from lightning_vrld.readers.nexus import Nexus
from lightning_vrld.readers.projections import Pictures
from lightning_vrld.readers.reader import naming_faults, quietly
from lightning_vrld.readers.trial import Trial


def gather(
    paths: Sequence[Path], roots: Sequence[Path], axes: str | None, trial: Trial
) -> tuple[dict[Path, tuple[Pictures, str]], set[Path]]:
    """Return named scans of many pictures, by their first view, and all files that are parts."""
    scans = list(find_scans((path for path in paths if path not in roots), axes))
    parts = {path for scan in scans for path in (*scan.views, *scan.flats, *scan.darks)}
    parts.update(*divided(partial(_linked, trial=trial), [p for p in paths if p not in parts]))
    taken = {path.resolve() for path in parts}
    names = {path: stem(path) for path in paths if path.resolve() not in taken}
    for scan in scans:  # The views' own folder often has a name such as `tiffs`.
        root = next(root for root in roots if scan.views[0].is_relative_to(root))
        is_alone = sum(other.views[0].is_relative_to(root) for other in scans) == 1
        names[scan.views[0]] = (root if is_alone else scan.views[0].parent).resolve().name
    names = unique(names)
    return {scan.views[0]: (scan, names[scan.views[0]]) for scan in scans}, taken


def _linked(path: Path, trial: Trial) -> set[Path]:
    """Return the other files that a NeXus file links to, once each is known to be safe to open."""
    with naming_faults(path), quietly():
        if not h5py.is_hdf5(path):
            return set()
        trial.require_sound(path)
        linked = Nexus.linked(path) if Nexus.recognises(path, Nexus.signatures[0]) else set()
    for other in linked:
        with naming_faults(other):
            trial.require_sound(other)
    return {other for other in linked if not other.samefile(path)}
