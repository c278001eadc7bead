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
from lightning_vrld.io.hdf5 import open_hdf5
from lightning_vrld.io.matlab import matlab_arrays
from lightning_vrld.io.nexus import DARK, FLAT, VIEW, exposures, image_keys, walk
from lightning_vrld.io.npy import npz_arrays, open_npy
from lightning_vrld.io.projections import SUFFIXES, read_rows, shape_of
from lightning_vrld.io.volumes import Rows, Shelved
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


class FieldFiles(Shelved):
    """A scan's flats, or its darks. Arrays and pictures of another shape are passed over.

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
        frames = self._shelved(self.kind, index, self._blocks)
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
            file = open_hdf5(path) if h5py.is_hdf5(path) and path.suffix != ".mat" else None
            found = {n: a for n, a in _arrays_in(path, file).items() if a.dtype.kind in "fiu"}
            arrays = {name: a for name, a in found.items() if _order(a.shape or (), self.shape)}
            chosen = self._keyed(file, arrays, self._is_named[path]) if file else {}
            if not file:  # Among so few arrays, each name is meant. A `ref` is the true image.
                meant = [n for n in found if n != "ref" and kind_of(n.split(".")[-1]) == self.kind]
                arrays |= {name: found[name] for name in meant if math.prod(found[name].shape) == 1}
                arrays.pop("ref", None)
                for name in meant:
                    require(
                        name in arrays,
                        f"{name} in {path} has shape {found[name].shape}, but a view has "
                        f"{self.shape}. Set --data.axes, or --data.sinogram.{self.kind} to none.",
                    )
            # A detector's own gain map has been applied already.
            kinds = {
                n: {*map(kind_of, re.split("[./]", n))} for n in arrays if "detector/f" not in n
            }
            named = [name for name in kinds if self.kind in kinds[name]]
            if not (self._is_named[path] or path == self._scan):
                named = []  # They are another scan's, unless its `image_key` shows no views.
            if not named and self._is_named[path]:
                plain = [name for name in kinds if kinds[name] == {None}]
                named = sorted(plain, key=lambda name: -np.prod(arrays[name].shape))[:1]
            chosen = chosen or dict.fromkeys(named, slice(None))
            sources = {}
            for name, frames in chosen.items():
                array = arrays[name]
                seconds = file and exposures(file, dirname(name), array.shape[0])
                seconds = seconds[frames] if seconds is not None and array.ndim == 3 else None
                # Links lead to one dataset by several names.
                sources[getattr(array, "id", name)] = _Source(array, frames, seconds)
            return list(sources.values())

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
        "frame, or a stack of them.",
    )
    return _Source(frames, slice(None)).rows([index], shape)[:, 0].astype(np.float32)


def _arrays_in(path: Path, file: h5py.File | None) -> dict[str, Any]:
    """Return a file's arrays by their names, if possible without reading them."""
    if file:
        import hdf5plugin  # noqa: F401

        items = walk(file)
        return {name: item for name, item in items if isinstance(item, h5py.Dataset)}
    if path.suffix.lower() == ".npy":
        return {"": open_npy(path)}
    if path.suffix.lower() == ".npz":
        return npz_arrays(path)
    if path.suffix.lower() == ".mat":
        return matlab_arrays(path)
    return {}


def _order(stored: tuple[int, ...], shape: tuple[int, int]) -> tuple[int, ...] | None:
    """Order an array's axes to end in a view's (rows, detectors). One row needs no axis."""
    for wanted in (shape, shape[1:]) if shape[0] == 1 else (shape,):
        axes = range(len(stored)) if 0 <= len(stored) - len(wanted) <= 1 else range(0)
        for order in itertools.permutations(axes):
            if tuple(stored[axis] for axis in order[-len(wanted) :]) == wanted:
                return order
    return None
