"""Find a tomography scan in a NeXus file, whose parts may lie anywhere and in other files."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lightning_vrld.core.slices import MAX_SLICES, Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.reader import StrayFile
from lightning_vrld.io.units import text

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


def nx_class(item: Any) -> str:
    """Return a group's NeXus class, in lower case."""
    return text(item.attrs.get("NX_class", "")) if isinstance(item, h5py.Group) else ""


def linked_files(file: h5py.File) -> set[Path]:
    """List the files that external links and virtual datasets lead to, without opening them."""
    names: set[str] = set()

    def note(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)
        elif isinstance(link, h5py.HardLink) and getattr(file[name], "is_virtual", False):
            names.update(source.file_name for source in file[name].virtual_sources())

    file.visititems_links(note)
    return {path for name in names - {"."} if (path := _found(name, file))}


def find_scan(file: h5py.File, path: Path, key: str | None) -> Places:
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
        key=lambda other: -len(posixpath.commonpath([name, other])),
    )
    keys = next((n for n in near if _leaf(n) == "image_key" and not nx_class(items[n])), None)
    if keys:
        require(
            _is_vector(_present(file, keys, path), len(frames)),
            f"{keys!r} in {path} does not list its {len(frames)} frames. Was the scan cut short?",
        )
    turning = [
        other
        for other in sorted(near, key=lambda other: _leaf(other) != "rotation_angle")
        if _ANGLE.search("/".join(other.lower().split("/")[-2:]))
        and _is_vector(items[other], len(frames))
        and np.ptp(items[other][()])
    ]
    named = [n for n in near if _leaf(n) == "rotation_angle" and items[n] is not None]
    detectors = [n for n in near if nx_class(items[n]) == "nxdetector"]
    angles = next(iter(turning + named), None)
    return Places(name, keys, angles, entry, (detectors or [posixpath.dirname(name)])[0])


def image_keys(file: h5py.File, name: str) -> Array:
    """Read an `image_key`, with the views that were taken for alignment as `UNUSED`."""
    keys, control = file[name][()], file.get(f"{name}_control")
    if getattr(control, "shape", None) == keys.shape:
        return np.where(control[()] < 0, UNUSED, keys)
    return np.asarray(keys)


def exposures(file: h5py.File, group: str, frames: int) -> Array | None:
    """Return the exposure times (frames,) that a detector's group gives, in seconds."""
    item = file.get(f"{group}/count_time")
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "fiu":
        return None
    if item.size not in (1, frames) or frames > MAX_SLICES:
        return None
    unit = text(item.attrs.get("units", ""))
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


def _rank(name: str, items: dict[str, Any]) -> tuple[bool, ...] | None:
    """Say how surely a path holds a scan's frames, if it can at all."""
    item, folder = items[name], posixpath.dirname(name)
    group, keyed = items.get(folder), f"{folder}/image_key" in items
    if group is None or _leaf(name) not in ("data", text(group.attrs.get("signal"))):
        return None
    if not keyed and nx_class(group) not in ("nxdata", "nxdetector"):
        return None
    dimensions = len(getattr(item, "shape", None) or ())
    if item is not None and (dimensions not in (2, 3) or item.dtype.kind not in "fiu"):
        return None
    named: Any = items.get(f"{_entry_of(name, items)}/definition")
    is_tomo = getattr(named, "size", 0) == 1 and text(named[()]) == "nxtomo"
    keys = items.get(f"{folder}/image_key")
    has_views = not (item and _is_vector(keys, len(item))) or VIEW in np.asarray(keys)
    return has_views, is_tomo, keyed, item is not None, dimensions == 3, nx_class(group) == "nxdata"


def _entry_of(name: str, items: dict[str, Any]) -> str:
    while "/" in name and nx_class(items[name]) != "nxsubentry":
        name = posixpath.dirname(name)
    return name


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


def _is_vector(item: Any, length: int) -> bool:
    return isinstance(item, h5py.Dataset) and item.shape == (length,) and item.dtype.kind in "fiu"


def _leaf(name: str) -> str:
    return posixpath.basename(name)
