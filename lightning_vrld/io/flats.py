"""Flat and dark fields that lie apart from their views: what they are called, and their frames."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from posixpath import dirname
from typing import Any, Literal

import h5py
import numpy as np

from lightning_vrld.core.slices import Array, Field
from lightning_vrld.errors import require
from lightning_vrld.io.axes import whole
from lightning_vrld.io.hdf5 import is_real, open_hdf5
from lightning_vrld.io.matlab import matlab_arrays
from lightning_vrld.io.nexus import DARK, FLAT, VIEW, exposures, image_keys, walk
from lightning_vrld.io.npy import npz_arrays, open_npy
from lightning_vrld.io.projections import SUFFIXES, read_rows, shape_of
from lightning_vrld.io.volumes import RowCache, Rows
from lightning_vrld.system.files import naming_faults

Kind = Literal["flats", "darks"]

_KINDS: dict[Kind, str] = {
    "darks": "dark|black|offset|bias|drk|df|dc|di",
    "flats": "flat|white|bright|open|empty|blank|reference|refhst|ref|gain|air|ff|ob|io",
}
_EITHER = "background|bkg|bak|bg"
"""Some call their flats so, and some their darks."""
_FILLER = "beam|field|current|image|frame|data|before|after|pre|post|start|end|mean|avg|median"
_PLAIN = re.compile(f"(({'|'.join(_KINDS.values())}|{_EITHER}|{_FILLER})s?)+")
_GLUED: dict[Kind, str] = {"darks": "dark", "flats": "flat|white|bright|open.?beam"}
"""These also count within a longer word, as in `sampleflat`."""

KEYS: dict[Kind, int] = {"flats": FLAT, "darks": DARK}


def kind_of(name: str, known: str = "", plainly: bool = True) -> Kind | Literal["either"] | None:
    """Say which field a name is of.

    Args:
        name: A file's, a folder's or an array's.
        known: The scan's names. Their words do not count, as a sample may be a `flatworm`.
        plainly: Whether any other word speaks against it, as in `white_oak`.
    """
    rest = " ".join(words(name))
    if not all(map(is_plain, rest.split())):
        for word in sorted(set(words(known)), key=len, reverse=True):
            rest = re.sub(rf"\b{word}" if len(word) > 3 else rf"\b{word}\b", " ", rest, count=1)
    if plainly and not all(map(is_plain, rest.split())):
        return None
    for kind, names in _KINDS.items():
        if re.search(rf"\b({_FILLER})*({names})s?({_FILLER}|s)*\b|{_GLUED[kind]}", rest):
            return kind
    return "either" if re.search(rf"\b({_EITHER})s?\b", rest) else None


def words(name: str) -> list[str]:
    """Split a name into its words, in lower case."""
    return re.findall("[a-z]+", re.sub("(?<![a-z])i0", "io ", name.lower()))


def is_plain(word: str) -> bool:
    """Say whether a word tells nothing but which field it is, and when it was taken."""
    return bool(_PLAIN.fullmatch(word))


@dataclass(frozen=True)
class _Source:
    """Some frames of an array (..., rows, detectors) that may still be on disk."""

    array: Any
    chosen: Array | slice
    seconds: Array | None = None

    def rows(self, rows: list[int], shape: tuple[int, int]) -> Array:
        """Read (frames, rows, detectors)."""
        stored = self.array.shape
        if stored[1:] == shape:
            return np.asarray(self.array[:, rows, :][self.chosen])
        if math.prod(stored) == 1:
            return np.full((1, len(rows), shape[1]), whole(self.array).item())
        frames = whole(self.array).transpose(_order(stored, shape))
        return frames.reshape(-1, *shape)[self.chosen][:, rows]


class FieldFiles(RowCache):
    """A scan's flats, or its darks. Arrays and images of another shape are passed over.

    Args:
        kind: Which of the two.
        paths: The files, each with whether it was named as being of that kind.
        shape: The (rows, detectors) of a view.
        scan: The scan's own file.
    """

    def __init__(
        self, kind: Kind, paths: dict[Path, bool], shape: tuple[int, int], scan: Path | None = None
    ) -> None:
        self.kind, self.shape, self._is_named, self._scan = kind, shape, paths, scan

    @cached_property
    def paths(self) -> list[Path]:
        """The files that hold frames of the right shape."""
        return [path for path in self._is_named if self._sources(path) or self._is_picture(path)]

    def row(self, index: int) -> Field | None:
        """Return one row of all frames, unless those are placeholders."""
        if not self.paths:
            return None
        frames = self._cached_row(self.kind, index, self._blocks)
        return Field(frames, self._seconds) if frames.any() and (frames != 1).any() else None

    @cached_property
    def _seconds(self) -> Array | None:
        files = [self._sources(path) for path in self.paths]
        known = [source.seconds for file in files for source in file if source.seconds is not None]
        return np.concatenate(known) if all(files) and len(known) == sum(map(len, files)) else None

    def _blocks(self, rows: list[int]) -> Iterator[Rows]:
        for path in self.paths:
            with naming_faults(path):
                parts = [source.rows(rows, self.shape) for source in self._sources(path)]
            yield rows, np.concatenate(parts or [read_rows(path, self.shape, rows)], dtype="f4")

    def _is_picture(self, path: Path) -> bool:
        is_picture = self._is_named[path] and path.suffix.lower() in SUFFIXES
        return is_picture and shape_of(path)[1:] == self.shape

    def _sources(self, path: Path) -> list[_Source]:
        """Choose a file's arrays by their `image_key`, or by their names, or by the file's."""
        with naming_faults(path):
            if path.suffix == ".mat" or not h5py.is_hdf5(path):
                arrays = self._fitting(_arrays_in(path), path)
                return [_Source(arrays[name], slice(None)) for name in self._named(arrays, path)]
            import hdf5plugin  # noqa: F401

            file, sources = open_hdf5(path), {}
            arrays = {
                n: a for n, a in walk(file) if is_real(a) and _order(a.shape or (), self.shape)
            }
            chosen = self._keyed(file, arrays, self._is_named[path])
            chosen = chosen or dict.fromkeys(self._named(arrays, path), slice(None))
            for name, frames in chosen.items():
                array = arrays[name]
                seconds = exposures(file, dirname(name), array.shape[0])
                seconds = seconds[frames] if seconds is not None and array.ndim == 3 else None
                sources[array.id] = _Source(array, frames, seconds)  # Links give it several names.
            return list(sources.values())

    def _fitting(self, arrays: dict[str, Any], path: Path) -> dict[str, Any]:
        """Keep those of a NumPy or MATLAB file's arrays that can be frames, or are one level."""
        real = {name: array for name, array in arrays.items() if array.dtype.kind in "fiu"}
        real.pop("ref", None)  # It is the true image.
        fitting = {name: array for name, array in real.items() if _order(array.shape, self.shape)}
        for name, array in real.items():
            if (
                kind_of(name.split(".")[-1]) == self.kind
            ):  # Among so few arrays, each name is meant.
                require(
                    name in fitting or math.prod(array.shape) == 1,
                    f"{name} in {path} has shape {array.shape}, but a view has {self.shape}. Set "
                    f"--data.axes, or --data.sinogram.{self.kind} to none.",
                )
                fitting[name] = array
        return fitting

    def _named(self, arrays: dict[str, Any], path: Path) -> list[str]:
        """List the arrays that are named as this kind, or else the largest in a file that is."""
        # A detector's own gain map has been applied already.
        kinds = {n: {*map(kind_of, re.split("[./]", n))} for n in arrays if "detector/f" not in n}
        named = [name for name in kinds if self.kind in kinds[name]]
        if not self._is_named[path]:
            return named if path == self._scan else []  # Or they are another scan's.
        plain = [name for name in kinds if kinds[name] == {None}]
        return named or sorted(plain, key=lambda name: -math.prod(arrays[name].shape))[:1]

    def _keyed(
        self, file: h5py.File, arrays: dict[str, Any], is_named: bool
    ) -> dict[str, Array | slice]:
        """Mark the frames whose `image_key` is of this kind. Another scan's must be asked for."""
        chosen: dict[str, Array | slice] = {}
        for name, array in arrays.items():
            place = f"{dirname(name)}/image_key"
            if getattr(file.get(place), "shape", None) == array.shape[:1]:
                keys = image_keys(file, place)
                if KEYS[self.kind] in keys and (is_named or VIEW not in keys):
                    chosen[name] = keys == KEYS[self.kind]
        return chosen


def row_of(frames: Array, kind: Kind, shape: tuple[int, int], index: int) -> Array:
    """Return one row (frames, detectors) of flats or darks, for views of this (rows, detectors)."""
    require(
        frames.size == 1 or _order(frames.shape, shape),
        f"data.sinogram.{kind} has shape {frames.shape}, but a view has {shape}. Give one such "
        "frame, or a stack of them. If the scan is a stack of projections, set --data.axes vsd.",
    )
    return _Source(frames, slice(None)).rows([index], shape)[:, 0].astype(np.float32)


def _arrays_in(path: Path) -> dict[str, Any]:
    """Return a NumPy or MATLAB file's arrays by their names, if possible without reading them."""
    if path.suffix.lower() == ".npy":
        return {"": open_npy(path)}
    read = {".npz": npz_arrays, ".mat": matlab_arrays}.get(path.suffix.lower())
    return read(path) if read else {}


def _order(stored: tuple[int, ...], shape: tuple[int, int]) -> tuple[int, ...] | None:
    """Order an array's axes to end in a view's (rows, detectors). One row needs no axis."""
    for wanted in (shape, shape[1:]) if shape[0] == 1 else (shape,):
        axes = range(len(stored)) if 0 <= len(stored) - len(wanted) <= 1 else range(0)
        for order in itertools.permutations(axes):
            if tuple(stored[axis] for axis in order[-len(wanted) :]) == wanted:
                return order
    return None
