"""Complete a scan with the files beside it: flats, darks, angles and its scanner's settings."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from string import digits
from typing import Any

import numpy as np

from lightning_vrld.core.angles import without_spares
from lightning_vrld.core.slices import Array, Field, SinogramSlice
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.angles import ANGLE_FILE, read_angles, runs_of
from lightning_vrld.io.flats import KEYS, FieldFiles, Kind, is_plain, kind_of, row_of
from lightning_vrld.io.geometry import (
    VENDORS,
    angles_in,
    describes_a_cone,
    read_settings,
    settings_file,
)
from lightning_vrld.io.projections import SUFFIXES, Projections, variety
from lightning_vrld.io.reader import Reader
from lightning_vrld.system.files import naming_faults

NEXUS = (".nxs", ".nx", ".h5", ".hdf5", ".hdf")
FRAMES = (*SUFFIXES, *NEXUS, ".npy", ".npz", ".mat")
"""The files that may hold frames."""
Given = str | float | Array | None
"""A field as the user gives it: a file or folder, frames, one level, `none`, or unset."""


@dataclass(frozen=True)
class Companions:
    """What may belong to a scan, going by names alone.

    Args:
        flats: Files, each with whether it is named as flats. The others may hold some.
        darks: Likewise.
        angles: Text files that may list the angles.
        scanner: The settings file of a cone-beam scanner.
        spare: All images of fields, with those of another exposure or scan.
    """

    flats: dict[Path, bool] = field(default_factory=dict)
    darks: dict[Path, bool] = field(default_factory=dict)
    angles: list[Path] = field(default_factory=list)
    scanner: Path | None = None
    spare: list[Path] = field(default_factory=list)


class Folder:
    """A folder that is listed once, however many scans lie in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.paths = sorted(item for item in path.iterdir() if item.name[0] != ".")
        except OSError:
            self.paths = []
        self.angles = [item for item in self.paths if ANGLE_FILE.fullmatch(item.name)]
        others = sorted(set(self.paths) - set(self.angles))
        self.frames = [item for item in others if item.suffix.lower() in FRAMES]

    @cached_property
    def fieldlike(self) -> list[Path]:
        """The files and folders with a word for a field in their names."""
        return [item for item in self.paths if kind_of(item.stem, plainly=False)]

    @cached_property
    def settings(self) -> list[Path]:
        """The files that describe a cone beam."""
        return [item for item in self.paths if describes_a_cone(item)]

    @cached_property
    def scan_tokens(self) -> list[set[str]]:
        """The words and numbers in the name of each file that may be a scan."""
        return [_tokens(item) for item in set(self.frames) - set(self.fieldlike)]


class Folders(dict[Path, Folder]):
    """The folders that have been listed."""

    def __missing__(self, path: Path) -> Folder:
        return self.setdefault(path, Folder(path))

    def of_views(self, views: Sequence[Path]) -> Companions:
        """Look in the images' folder and the folders in it, and failing that one folder up."""
        view = views[0]
        homes = [self[view.parent], self[view.absolute().parent.parent]]
        around = f"{view.parent.name} {view.absolute().parent.parent.name}"
        # One folder up may be another scan's, so a settings file there must share the views' name.
        above = [path for path in homes[1].settings if view.name.startswith(path.stem)]
        scanner = settings_file(homes[0].settings or above, view)
        label = _label([view.absolute().parent.name, view.stem])

        spare: list[Path] = []

        def fields(kind: str) -> list[Path]:
            for home in homes:
                # A scanner leaves calibration images, with names of its own, that it has applied.
                found = self._fields(home, kind, view, around, strict=bool(scanner))
                runs = [run for run in runs_of(found) if not _is_a_sample(run, views)]
                if found := [path for run in runs for path in run]:
                    spare.extend(found)
                    return _nearest(found, home.path, label)
            return []

        flats, darks = (dict.fromkeys(paths, True) for paths in _both(fields))
        return Companions(flats, darks, homes[0].angles or homes[1].angles, scanner, spare)

    def of_file(self, scan: Path) -> Companions:
        """Look in a scan's own file and beside it, where other scans may lie too."""
        home = self[scan.parent]
        if kind_of(scan.stem):
            return Companions()

        def mine(paths: list[Path]) -> list[Path]:
            # A file belongs to the scan whose name it shares most of.
            shared = {path: len(_tokens(path) & _tokens(scan)) for path in paths}
            most = max(shared.values(), default=0)
            paths = [path for path in paths if shared[path] == most]
            return [p for p in paths if all(len(_tokens(p) & t) <= most for t in home.scan_tokens)]

        def sources(named: list[Path]) -> dict[Path, bool]:
            # NeXus files may have only a number for a name, and say inside what they hold.
            others = home.frames if scan.suffix.lower() in NEXUS and not named else []
            unnamed = [path for path in others if path.suffix == scan.suffix]
            return dict.fromkeys([scan, *unnamed], False) | dict.fromkeys(named, True)

        flats, darks = _both(lambda kind: mine(self._fields(home, kind, scan, "", strict=True)))
        settings = [
            path
            for path in home.settings
            if path.suffix.lower() in (*VENDORS, ".log") or path.stem.startswith(scan.stem)
        ]
        scanner = settings_file(mine(settings), scan)
        return Companions(sources(flats), sources(darks), mine(home.angles), scanner)

    def _fields(self, home: Folder, kind: str, scan: Path, around: str, strict: bool) -> list[Path]:
        """List a folder's fields of one kind. If `strict`, their names must leave no doubt."""
        found = []
        for path in home.fieldlike:
            if path.absolute() in scan.absolute().parents:
                continue
            if path.suffix.lower() not in FRAMES:
                if kind_of(path.name, f"{scan.stem} {around}") == kind:
                    inner = [self[item] for item in self[path].paths if not item.suffix]
                    found += [item for folder in (self[path], *inner) for item in folder.frames]
            elif kind_of(path.stem, scan.stem, plainly=strict) == kind:
                # Fields are few frames. A file as large as the scan is another sample's.
                is_small = 2 * path.stat().st_size < scan.stat().st_size
                if not strict or is_small or kind_of(path.stem):
                    found.append(path)
        for path in home.paths:
            if path.name.lower().startswith("calib"):
                found += self._fields(self[path], kind, scan, around, strict)
        return found


def _both(find: Callable[[str], list[Path]]) -> tuple[list[Path], list[Path]]:
    """Find the flats and the darks. A `background` is whichever has no other name."""
    flats, darks = find("flats"), find("darks")
    return (flats, darks or find("either")) if flats else (find("either"), darks)


def _is_a_sample(run: Sequence[Path], views: Sequence[Path]) -> bool:
    """Say whether images such as `white_oak` are as many as the views, or change as those do."""
    first = run[0]
    if first.absolute() == views[0].absolute():
        return True
    if len(run) < max(8, len(views) / 4) or first.suffix.lower() not in SUFFIXES:
        return False
    is_as_long = len(run) >= max(16, len(views))
    if kind_of(first.stem) or kind_of(first.parent.name):  # Even a `reference` may be a sample.
        return is_as_long and variety(run) > 0.4 * variety(views)
    return is_as_long or variety(run) > 0.4 * variety(views)


def _nearest(paths: list[Path], home: Path, label: set[str]) -> list[Path]:
    """Keep the files whose names have most of a scan's label, and least of any other."""

    def likeness(path: Path) -> tuple[int, int]:
        other = _label([*path.relative_to(home).parent.parts, path.stem])
        return len(other & label), -len(other - label)

    best = max(map(likeness, paths))
    return [path for path in paths if likeness(path) == best]


def _label(names: list[str]) -> set[str]:
    """Return what an image's folders and name say of its scan, such as `sample1` or `100ms`."""
    text = re.sub(r"\d+$", "", " ".join(names).lower())
    tokens = re.findall("[a-z0-9]+", text)
    return {token for token in tokens if not is_plain(token.rstrip(digits))}


def _tokens(path: Path) -> set[str]:
    return set(re.findall(r"[a-z]+|[1-9]\d*", path.stem.lower()))


class Completed:
    """A reader of sinograms, with all that lies beside its file. What the file says wins.

    Args:
        reader: The scan.
        given: The user's flats and darks, which win over any others.
        needs_angles: False if the user gives them, so that a bad list does no harm.
        folders: Those that have been listed.
    """

    def __init__(
        self,
        reader: Reader[SinogramSlice],
        given: dict[Kind, Given],
        needs_angles: bool,
        folders: Folders,
    ) -> None:
        self.reader, self.given, self.needs_angles = reader, given, needs_angles
        self.shape = reader.header.slices, reader.header.shape[1]
        self.views = reader.views if isinstance(reader, Projections) else None
        if self.views:
            self.near = folders.of_views(self.views.paths)
        else:
            self.near = folders.of_file(reader.path) if reader.is_on_disk else Companions()
            if reader.knows_axes:  # A beamline's file is not a scanner's.
                self.near = replace(self.near, scanner=None)
        self.files = {
            kind: FieldFiles(kind, self._paths(kind), self.shape, reader.path) for kind in KEYS
        }

    def expect(self, rows: Collection[int]) -> None:
        """Hear which rows will be read."""
        self.reader.expect(rows)
        for files in self.files.values():
            files.expect(rows)

    def read(self, index: int) -> SinogramSlice:
        """Read one slice, with its flats and darks not yet applied."""
        raw = self.reader.read(index)
        if raw.counts is not None:  # The format has a correction of its own.
            return raw
        known: dict[str, Any] = {}
        said = list(raw.assumed)
        if self.near.scanner and not raw.source_origin:
            known |= self._settings
            if "detector_pixel" in known:
                said.append(f"the geometry is from {self.near.scanner.name}")
        for kind, files in self.files.items():
            given = self.given[kind]
            if isinstance(given, np.ndarray):
                known[kind] = Field(row_of(given, kind, self.shape, index))
            elif given is not None and not isinstance(given, str):
                known[kind] = Field.even(given)
            elif given == "none":
                known[kind] = None
            elif (given or not getattr(raw, kind)) and (field := self._field(files, index)):
                known[kind] = field
                said.append(_in_words(files))
        found_darks = "darks" in known and self.given["darks"] is None
        require(
            raw.flats or "flats" in known or not found_darks,
            f"{self.reader.path} has darks beside it, but no flats under a known name. Name them "
            "with --data.sinogram.flats, or set that to none.",
        )
        if self.views or raw.angles is None or not np.ptp(raw.angles):
            known |= self._angles[0]
            said += self._angles[1]
        raw = replace(raw, **known, assumed=tuple(said))
        self.reader.sum_up(index, raw)
        return raw

    def _paths(self, kind: Kind) -> dict[Path, bool]:
        given = self.given[kind]
        if not isinstance(given, str):
            return dict(getattr(self.near, kind))
        if given == "none":
            return {}
        path = Path(given).expanduser()
        require(path.exists(), f"data.sinogram.{kind}: {path} does not exist. Check the spelling.")
        return dict.fromkeys(Folder(path).frames if path.is_dir() else [path], True)

    def _field(self, files: FieldFiles, index: int) -> Field | None:
        kind, given = files.kind, self.given[files.kind]
        named = [path for path, is_named in getattr(self.near, kind).items() if is_named]
        require(
            files.paths or not (given or (self.views and named)),
            f"{given or next(iter(named), '')} holds no {kind} of {self.shape[0]} rows and "
            f"{self.shape[1]} columns, as the views have. Set --data.sinogram.{kind} to the right "
            "file, or to none.",
        )
        require(
            given or named or len(files.paths) <= 1,
            f"{self.reader.path} has no {kind}, and several files beside it hold some "
            f"({', '.join(path.name for path in files.paths[:4])}). Name the right one with "
            f"--data.sinogram.{kind}, or set that to none.",
        )
        return files.row(index)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        assert self.near.scanner
        steps = self.views.steps if self.views else np.arange(self.reader.header.shape[0])
        with naming_faults(self.near.scanner):
            return read_settings(self.near.scanner, self.shape, steps)

    @cached_property
    def _angles(self) -> tuple[dict[str, Any], list[str]]:
        """The angles that a list or the images' names give, and where they are from."""
        try:
            if found := self._listed():
                return found
        except InputError:
            if self.needs_angles:
                raise
        if self.views and self.views.angles is not None:
            return angles_in(self.views.angles, None), [
                "the angles are from the projections' names"
            ]
        return {}, []

    def _listed(self) -> tuple[dict[str, Any], list[str]] | None:
        lists, shape = self.near.angles, self.reader.header.shape
        require(
            len(lists) < 2,
            f"{self.reader.path} has several lists of angles ({', '.join(map(str, lists))}). "
            "Keep one.",
        )
        if not lists:
            return None
        with naming_faults(lists[0]):
            table = read_angles(lists[0])
        angles = self.views.matched(table) if self.views else without_spares(table.angles, shape[0])
        said = f"the angles are from {lists[0].name}"
        if spare := len(table.angles) - len(angles):
            said += f", without {spare} spare lines at its ends"
        return angles_in(angles, table.unit), [said]


def _in_words(files: FieldFiles) -> str:
    first, *others = files.paths
    more = f" and {len(others)} more" if others else ""
    return f"the {files.kind} are {first.name}{more}"
