"""Files that hold many arrays by name, and how the right one is chosen."""

import math
import re
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import h5py
import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.arrays import BareArray, require_small
from lightning_vrld.io.axes import is_complex, is_numeric, is_pairs, long_axes, whole
from lightning_vrld.io.geometry import angles_beside, group, leaf, lengths_beside
from lightning_vrld.io.hdf5 import Hdf5, open_hdf5
from lightning_vrld.io.reader import StrayFile
from lightning_vrld.io.trajectories import TRAJECTORY_NAME, coordinates

_NOT_KSPACE = re.compile(
    r"(coil_?)?(s|sens\w*|s?maps?|csm|b1\w*)|noise\w*|mask\w*|im(g|age)?s?|calib\w*|acs",
    re.IGNORECASE,
)
_USUAL = {
    "images": re.compile(r"im(g|age)?s?|vol(ume)?|slices?", re.IGNORECASE),
    "sinograms": re.compile(r"sino(gram)?s?|proj(ection)?s?", re.IGNORECASE),
}
_BESIDE = re.compile(
    r"(\w+_)?(mask|label|seg|segmentation|affine|flat|white|dark|weight|k?traj|trajectory)s?"
    r"(_?(field|frame|image|map)s?)?(_?\d+|_?before|_?after|_?pre|_?post)?",
    re.IGNORECASE,
)
"""What goes with images or sinograms, and is not one."""


class NamedArrays(BareArray):
    """`data.key` names the array. Without it, the only one that can be meant is taken."""

    takes_key = True
    is_row_major: ClassVar[bool] = True
    """Whether, by the format's custom, a stack of projections has an image's columns last."""

    @abstractmethod
    def _arrays(self) -> dict[str, Any]:
        """Return the numeric arrays by their full names, if possible without reading them."""

    def _parameters(self) -> dict[str, Any]:
        """Return whatever has a name and may be a length. `None` stands for what is not read."""
        return self._arrays()

    def _load(self) -> tuple[Any, dict[str, Any]]:
        arrays = self._arrays()
        name = self._choose(arrays)
        if self.content == "sinograms":
            known, axes = self._geometry
            self.axes = self.axes or axes
            return arrays[name], known
        said = not self.key and len(arrays) > 1
        return arrays[name], {"assumed": (f"the array {name} was read",)} if said else {}

    @cached_property
    def _geometry(self) -> tuple[dict[str, Any], str | None]:
        """What the file says of its sinogram, and the order of axes if that shows it."""
        arrays = self._arrays()
        name = self._choose(arrays)
        known = angles_beside(arrays, name) | lengths_beside(self._parameters(), name, self.path)
        if len(sizes := long_axes(arrays[name].shape)) != 3:
            return known, None
        are_views = [size == len(known.get("angles", ())) for size in sizes]
        axes = "vsd" if self.is_row_major and are_views == [True, False, False] else None
        if "source_origin" in known or "cone" in known:
            require(
                self.axes or axes,
                f"{self.path} is a cone-beam scan of shape {sizes}, and only its central slice can "
                "be reconstructed. Name its axes with --data.axes (v views, s rows, d columns), "
                "and give the middle row with --data.sinogram.rows.",
            )
            known["is_row"] = True
        return known, axes

    def _choose(self, arrays: dict[str, Any]) -> str:
        matrices = {name: a for name, a in arrays.items() if len(long_axes(a.shape)) >= 2}
        if self.key:
            wanted = f".{self.key.strip('/')}".replace("/", ".")
            dotted = {name: f".{name}".replace("/", ".") for name in matrices}
            names = [name for name in matrices if dotted[name] == wanted]
            names = names or [name for name in matrices if dotted[name].endswith(wanted)]
            fault = f"data.key is {self.key}, but {self.path} has no one such array."
            require(len(names) == 1, f"{fault} Choose from: {_listed(matrices)}.")
            return names[0]
        if not (names := self._candidates(matrices)):
            raise StrayFile(
                f"{self.path} holds no {'complex ' * (self.content == 'k-space')}array of "
                f"{self.content}. Check the preset, or set --data.key to one of: "
                f"{_listed(matrices)}."
            )
        choice = _listed({name: matrices[name] for name in names})
        require(
            len(names) == 1,
            f"{self.path} holds several arrays. Set --data.key to one of: {choice}.",
        )
        return names[0]

    def _candidates(self, matrices: dict[str, Any]) -> list[str]:
        if self.content != "k-space":
            real = [name for name, array in matrices.items() if not is_complex(array)]
            names = [name for name in real if not _BESIDE.fullmatch(leaf(name))]
            named = [name for name in names if leaf(name) == "sinogram"]
            named = named or [name for name in names if _USUAL[self.content].fullmatch(leaf(name))]
            return named or [name for name in names if leaf(name) == name] or names
        names = [name for name, array in matrices.items() if is_complex(array)]
        names = names or [name for name, array in matrices.items() if is_pairs(array)]
        names = [name for name in names if not _NOT_KSPACE.fullmatch(leaf(name))]
        return [name for name in names if not _is_trajectory(name, matrices[name])]

    def _positions(self) -> Array | None:
        """Look among the file's other arrays, unless a trajectory was given."""
        if self.trajectory:
            return super()._positions()
        arrays = self._arrays()
        data = self._choose(arrays)
        found = [
            name for name, array in arrays.items() if name != data and _is_trajectory(name, array)
        ]
        found = [name for name in found if group(name) == group(data)] or found
        require(
            len(found) < 2,
            f"{self.path} holds several trajectories ({', '.join(found)}). Save the right one as "
            ".npy, and give it with --data.kspace.trajectory.",
        )
        if found:
            return coordinates(arrays[found[0]], f"{found[0]} in {self.path}")
        parts = [arrays.get(f"{group(data)}k{axis}") for axis in "xyz"]
        if parts[0] is None or parts[1] is None or len(long_axes(parts[0].shape)) < 2:
            return None  # Vectors only label the axes of a grid.
        require_small(math.prod(parts[0].shape), self.path)
        grids = [whole(part) for part in parts if part is not None]
        if all(any(not np.ptp(part, axis).any() for axis in (0, 1)) for part in grids[:2]):
            return None  # And so does `meshgrid`.
        return coordinates(np.stack(grids, -1), f"kx, ky in {self.path}")


class Hdf5Arrays(Hdf5[Any], NamedArrays):
    """HDF5 in no known layout. Only k-space is looked for unasked."""

    format, holds, suffixes = "HDF5", ("k-space",), ()

    @classmethod
    def _has_layout(cls, file: h5py.File) -> bool:
        return any(map(is_complex, _datasets(file).values()))

    def _arrays(self) -> dict[str, Any]:
        return _datasets(open_hdf5(self.path))  # The file closes with the last of them.

    def _parameters(self) -> dict[str, Any]:
        """Add single numbers, and attributes."""
        items = _items(open_hdf5(self.path))
        found = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        for name, item in items.items():
            found |= {f"{name}/{key}": np.asarray(value) for key, value in item.attrs.items()}
        return found


def _items(file: h5py.File) -> dict[str, Any]:
    items = {"/": file}
    file.visititems(items.__setitem__)
    return items


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return the arrays of numbers by their paths."""
    items = _items(file).items()
    return {name: item for name, item in items if getattr(item, "shape", ()) and is_numeric(item)}


def _is_trajectory(name: str, array: Any) -> bool:
    """Go by the name, and by the values: k-space itself, also often called k, is mostly faint."""
    if not TRAJECTORY_NAME.fullmatch(leaf(name)):
        return False
    try:
        radius = np.linalg.norm(coordinates(array, name)[..., :2], axis=-1)
    except InputError:
        return False
    if not np.median(radius) > 0.1 * radius.max():
        return False
    steps = (np.median(abs(np.diff(radius, axis=axis))) for axis in range(radius.ndim))
    return bool(min(steps) < 0.05 * radius.max())


def _listed(arrays: dict[str, Any]) -> str:
    shown = [f"{name!r} {long_axes(array.shape)}" for name, array in list(arrays.items())[:20]]
    return ", ".join(shown + (["..."] if len(arrays) > 20 else [])) or "nothing"
