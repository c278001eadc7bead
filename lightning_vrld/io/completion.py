"""Complete a scan's slices from the files beside it, and from those that the user names."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.angles import without_spares
from lightning_vrld.core.slices import Array, Field, SinogramSlice
from lightning_vrld.errors import InputError, require
from lightning_vrld.io import scanners
from lightning_vrld.io.angle_lists import read_angles
from lightning_vrld.io.companions import Companions, Folder, Folders
from lightning_vrld.io.field_files import KEYS, FieldFiles, row_of
from lightning_vrld.io.field_names import Kind
from lightning_vrld.io.projections import Projections
from lightning_vrld.io.reader import Reader
from lightning_vrld.io.units import angles_in
from lightning_vrld.system.files import naming_faults

Given = str | float | Array | None
"""A field as the user gives it: a file or folder, frames, one level, `none`, or unset."""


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
        near = Companions()
        if reader.is_on_disk:
            near = (
                folders.of_views(self.views.paths) if self.views else folders.of_file(reader.path)
            )
        if reader.knows_axes and not self.views:
            near = replace(near, scanner=None)  # A beamline's file is not a scanner's.
        self.near: Companions = near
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
        require(
            raw.flats
            or "flats" in known
            or "darks" not in known
            or self.given["darks"] is not None,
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
            return scanners.read_settings(self.near.scanner, self.shape, steps)

    @cached_property
    def _angles(self) -> tuple[dict[str, Any], list[str]]:
        """The angles that a list or the pictures' names give, and where they are from."""
        try:
            if found := self._listed():
                return found
        except InputError:
            if self.needs_angles:
                raise
        if self.views and self.views.angles is not None:
            return angles_in(self.views.angles, None), ["the angles are from the pictures' names"]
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
