"""NeXus: NXtomo as beamlines write it, and other entries that hold frames, such as NXstxm.

A scan's parts may lie anywhere in the file, and in other files.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from posixpath import basename, commonpath, dirname
from typing import Any

import h5py
import numpy as np

from lightning_vrld.core.slices import MAX_SLICES, Array, Field, SinogramSlice, beam
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.geometry import angles_in, as_text, millimetres
from lightning_vrld.io.hdf5 import Hdf5, is_real, open_hdf5
from lightning_vrld.io.reader import Header, StrayFile, quietly
from lightning_vrld.io.volumes import DetectorStack
from lightning_vrld.system.files import naming_faults

VIEW, FLAT, DARK, UNUSED = range(4)
"""The values of `image_key`."""
DEPTH, MOST_ITEMS = 6, 50_000
_ANGLE = re.compile(r"theta|angle|omega|(^|[^a-z])(phi|s?rot(ation)?)([^a-z]|$)")


@dataclass(frozen=True)
class Places:
    """The paths of a scan's parts in its file. Any but the frames may be missing."""

    frames: str
    keys: str | None
    angles: str | None
    entry: str
    detector: str


class Nexus(Hdf5[SinogramSlice], DetectorStack):
    """Frames that `image_key` sorts into views, flats and darks. Lengths become millimetres."""

    format, suffixes = "NeXus", (".nxs", ".nx")
    has_companions = takes_key = True

    @classmethod
    def _has_layout(cls, file: h5py.File) -> bool:
        """Look for an entry. One in another file is not opened yet, so the suffix speaks for it."""
        entries = (n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink))
        is_named = Path(file.filename).suffix in cls.suffixes
        return is_named or any(_nx_class(file[name]) == "nxentry" for name in entries)

    @cached_property
    def _described(self) -> tuple[Places, Array, dict[str, Any]]:
        """Where the frames are, the key of each, and the fields that all slices share."""
        with open_hdf5(self.path) as file:
            places = _find_scan(file, self.path, self.key)
            count = len(file[places.frames])
            require(count <= MAX_SLICES, f"{self.path} has over {MAX_SLICES} frames. Split it.")
            keys = image_keys(file, places.keys) if places.keys else np.full(count, VIEW)
            known = _lengths(file, places)
            if places.angles and (angles := file[places.angles]).size <= MAX_SLICES:
                values = angles[()][keys == VIEW] if angles.shape == keys.shape else angles[()]
                known |= angles_in(values, angles.attrs.get("units"))
                if not places.angles.endswith("/rotation_angle"):
                    known["assumed"] += (f"the angles are from {places.angles}",)
        return places, keys, known

    def _probe(self) -> Header:
        places, keys, _ = self._described
        if VIEW not in keys:
            raise StrayFile(f"{self.path} holds flats or darks, but no views. Give the scan.")
        with open_hdf5(self.path) as file:
            _, *rows, detectors = file[places.frames].shape
        return Header(rows[0] if rows else 1, (int(np.sum(keys == VIEW)), detectors))

    def _read(self, index: int) -> SinogramSlice:
        places, keys, known = self._described
        with open_hdf5(self.path, rdcc_nbytes=0) as file:
            data = file[places.frames]
            row = data[()] if data.ndim == 2 else self._hdf5_row(data, index)
            seconds = exposures(file, places.detector, len(keys))
        frames = Field(self.native(row), seconds, np.cumsum(keys == VIEW))
        flats, darks = (frames.only(keys == key) if key in keys else None for key in (FLAT, DARK))
        views = frames.only(keys == VIEW)
        return self._slice(views.frames, flats=flats, darks=darks, seconds=views.seconds, **known)


def _find_scan(file: h5py.File, path: Path, key: str | None) -> Places:
    """Choose the frames that are most surely a scan's, among those whose path holds `key`."""
    items = dict(walk(file))
    ranks = {name: rank for name in items if (rank := _rank(name, items))}
    if not ranks:
        raise StrayFile(f"{path} is NeXus, but holds no detector frames. Give the scan's own file.")
    listed = ", ".join(repr(name) for name in list(ranks)[:12])
    if key:
        ranks = {n: r for n, r in ranks.items() if f"/{key.strip('/')}/" in f"/{n}/"}
        require(ranks, f"data.key is {key}, but the frames in {path} are: {listed}.")
    best = [name for name in ranks if ranks[name] == max(ranks.values())]
    name, frames = best[0], _present(file, best[0], path)
    require(
        all(items[other] == frames for other in best),
        f"{path} holds several scans. Set --data.key to one of: {', '.join(map(repr, best[:12]))}.",
    )
    _require_sources(frames, path)
    entry = _entry_of(name, items)
    near = sorted(
        (other for other in items if other.startswith(f"{name.split('/')[0]}/")),
        key=lambda other: -len(commonpath([name, other])),
    )
    keys = next((n for n in near if basename(n) == "image_key" and not _nx_class(items[n])), None)
    if keys:
        require(
            _is_vector(_present(file, keys, path), len(frames)),
            f"{keys!r} in {path} does not list its {len(frames)} frames. Was the scan cut short?",
        )
    turning = [
        other
        for other in sorted(near, key=lambda other: basename(other) != "rotation_angle")
        if _ANGLE.search("/".join(other.lower().split("/")[-2:]))
        and _is_vector(items[other], len(frames))
        and np.ptp(items[other][()])
    ]
    named = [n for n in near if basename(n) == "rotation_angle" and items[n] is not None]
    detectors = [n for n in near if _nx_class(items[n]) == "nxdetector"]
    angles = next(iter(turning + named), None)
    return Places(name, keys, angles, entry, (detectors or [dirname(name)])[0])


def _rank(name: str, items: dict[str, Any]) -> tuple[bool, ...] | None:
    """Say how surely a path holds a scan's frames, if it can at all."""
    item, folder = items[name], dirname(name)
    group, keyed = items.get(folder), f"{folder}/image_key" in items
    if group is None or basename(name) not in ("data", as_text(group.attrs.get("signal"))):
        return None
    if not keyed and _nx_class(group) not in ("nxdata", "nxdetector"):
        return None
    dimensions = len(getattr(item, "shape", None) or ())
    if item is not None and (dimensions not in (2, 3) or item.dtype.kind not in "fiu"):
        return None
    named: Any = items.get(f"{_entry_of(name, items)}/definition")
    is_tomo = getattr(named, "size", 0) == 1 and as_text(named[()]) == "nxtomo"
    keys = items.get(f"{folder}/image_key")
    has_views = not (item and _is_vector(keys, len(item))) or VIEW in np.asarray(keys)
    return (
        has_views,
        is_tomo,
        keyed,
        item is not None,
        dimensions == 3,
        _nx_class(group) == "nxdata",
    )


def _entry_of(name: str, items: dict[str, Any]) -> str:
    while "/" in name and _nx_class(items[name]) != "nxsubentry":
        name = dirname(name)
    return name


def _lengths(file: h5py.File, places: Places) -> dict[str, Any]:
    """Read the size of an element and, if the source is near enough to matter, the distances."""
    doubts: dict[str, None] = {}

    def length(name: str, scanned: bool = False) -> float | None:
        item = file.get(name)
        count = (item.size or 0) if is_real(item) else 0
        if not 1 + scanned <= count <= MAX_SLICES or (scanned and count != width):
            return None
        values = np.ravel(item[()]).astype(float)
        value = abs(float(np.median(np.diff(values) if scanned else values)))
        if not 0 < value < np.inf:
            return None
        if not (unit := millimetres(item.attrs.get("units", item.attrs.get("unit")))):
            doubts["lengths with no unit were taken for millimetres"] = None
        return value * (unit or 1)

    width, beside = file[places.frames].shape[-1], dirname(places.frames)
    near = length(f"{places.entry}/instrument/source/distance")
    far = near and near + (length(f"{places.detector}/distance") or 0)
    magnification = far / near if near and far else 1

    def pixel(axis: str) -> float | None:
        # The size at the sample wins, as it allows for any optics before the camera.
        seen = length(f"{places.entry}/sample/{axis}_pixel_size")
        seen = seen or length(f"{places.detector}/{axis}_magnified_pixel_size")
        return seen * magnification if seen else length(f"{places.detector}/{axis}_pixel_size")

    if not (element := pixel("x") or length(f"{beside}/x", scanned=True)):
        return {"assumed": ()}
    known = beam(element, width, near, far) if near and far else {"detector_pixel": element}
    height = pixel("y")
    height = height and height * known["detector_pixel"] / element
    return known | {"row_height": height, "assumed": tuple(doubts)}


def image_keys(file: h5py.File, name: str) -> Array:
    """Read an `image_key`, with the views that were taken for alignment as `UNUSED`."""
    keys, control = file[name][()], file.get(f"{name}_control")
    if getattr(control, "shape", None) == keys.shape:
        return np.where(control[()] < 0, UNUSED, keys)
    return np.asarray(keys)


def exposures(file: h5py.File, group: str, frames: int) -> Array | None:
    """Return the exposure times (frames,) that a detector's group gives, in seconds."""
    item = file.get(f"{group}/count_time")
    if not is_real(item) or item.size not in (1, frames) or frames > MAX_SLICES:
        return None
    unit = as_text(item.attrs.get("units", ""))
    seconds = np.ravel(item[()]) * (1e-3 if unit.startswith(("ms", "milli")) else 1.0)
    return np.resize(seconds, frames) if (seconds > 0).all() else None


def walk(file: h5py.File) -> Iterator[tuple[str, Any]]:
    """Yield each path, with `None` at a broken link. Links may loop, so the walk is bounded."""
    groups, count = [("", file)], 0
    for prefix, group in groups:
        for name in group:
            item, count = group.get(name), count + 1
            if count > MOST_ITEMS:
                return
            yield prefix + name, item
            if isinstance(item, h5py.Group) and prefix.count("/") < DEPTH:
                groups.append((f"{prefix}{name}/", item))


def linked_files(path: Path) -> set[Path]:
    """List the other files that a NeXus file's links and virtual datasets lead to, unopened."""
    names: set[str] = set()

    def note(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)
        elif isinstance(link, h5py.HardLink) and getattr(file[name], "is_virtual", False):
            names.update(source.file_name for source in file[name].virtual_sources())

    with naming_faults(path), quietly():
        if not h5py.is_hdf5(path):
            return set()
        with open_hdf5(path) as file:
            if Nexus._has_layout(file):
                file.visititems_links(note)
            found = [_found(name, file) for name in names - {"."}]
        return {other for other in found if other and not other.samefile(path)}


def _present(file: h5py.File, name: str, path: Path) -> Any:
    """Return an item, or say where its broken link leads."""
    if (item := file.get(name)) is not None:
        return item
    link = file.get(name, getlink=True)
    for _ in range(DEPTH):
        if isinstance(link, h5py.SoftLink):
            link = file.get(link.path, getlink=True) or link
    raise _missing(path, getattr(link, "filename", None) or getattr(link, "path", name))


def _require_sources(frames: h5py.Dataset, path: Path) -> None:
    """A virtual dataset gives zeros for a file that is missing, and no error."""
    for source in frames.virtual_sources() if frames.is_virtual else ():
        if source.file_name != "." and not _found(source.file_name, frames.file):
            raise _missing(path, source.file_name)


def _missing(path: Path, target: str) -> InputError:
    return InputError(
        f"{path} links to {target!r}, which is missing or does not hold that dataset. Keep the "
        "scan's files together, as the beamline wrote them."
    )


def _found(name: str, file: h5py.File) -> Path | None:
    """Look where HDF5 does: from the linking file's folder, and for a moved file by name alone."""
    folder = Path(file.filename).parent
    return next((p for p in (folder / name, folder / Path(name).name) if p.is_file()), None)


def _nx_class(item: Any) -> str:
    """Return a group's NeXus class, in lower case."""
    return as_text(item.attrs.get("NX_class", "")) if isinstance(item, h5py.Group) else ""


def _is_vector(item: Any, length: int) -> bool:
    return is_real(item) and item.shape == (length,)
