"""MATLAB's `.mat` files, of version 7.3 or earlier."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from lightning_vrld.errors import require
from lightning_vrld.readers.axes import long_axes, whole
from lightning_vrld.readers.hdf5 import open_hdf5
from lightning_vrld.readers.mat5 import count_values
from lightning_vrld.readers.named import NamedArrays, is_numeric
from lightning_vrld.readers.reader import MAX_VALUES, BoundedFile
from lightning_vrld.readers.units import angles_in

MOST_ARRAYS = 10_000


class Matlab(NamedArrays):
    """Arrays may lie in structs and cells, and are then named as in `scan.2.data`."""

    format, holds, suffixes = "MATLAB", ("k-space", "sinograms"), (".mat",)
    signatures = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")

    def _arrays(self) -> dict[str, Any]:
        if h5py.is_hdf5(self.path):  # MATLAB 7.3, which is read a slice at a time.
            return _flattened(open_hdf5(self.path))
        status = self.path.stat()
        return _read_whole(self.path.absolute(), status.st_size, status.st_ctime_ns)

    def _load(self) -> tuple[Any, dict[str, Any]]:
        if self.content == "k-space":
            return super()._load()
        arrays = self._arrays()
        name = self._choose(arrays)
        sizes = long_axes(arrays[name].shape)
        known = _helsinki_geometry(arrays, name.removesuffix("sinogram"))
        if "source_origin" in known and len(sizes) == 3:
            require(
                self.axes,
                f"{self.path} is a cone-beam scan of shape {sizes}, and only its central slice can "
                "be reconstructed. Name its axes with --data.axes (v views, s rows, d columns), "
                "and give the middle row with --data.sinogram.rows.",
            )
            known["is_row"] = True
        return arrays[name], known if "angles" in known else known | _angles(arrays, sizes)


@lru_cache(maxsize=1)
def _read_whole(path: Path, *_version: int) -> dict[str, Any]:
    with BoundedFile(path) as file:
        is_v4 = scipy.io.matlab.matfile_version(file)[0] == 0
        values = path.stat().st_size // 8 if is_v4 else count_values(file)
        require(
            values <= MAX_VALUES,
            f"{path} holds more than the limit of {MAX_VALUES} values for a format that is read "
            "whole. Save it with -v7.3, which is read a slice at a time.",
        )
        return _flattened(scipy.io.loadmat(file, simplify_cells=True))


@dataclass(frozen=True)
class _Transposed:
    """A dataset of version 7.3, in MATLAB's own order of axes: it stores columns first."""

    dataset: h5py.Dataset

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(reversed(self.dataset.shape))

    @property
    def dtype(self) -> Any:
        return self.dataset.dtype

    @property
    def strides(self) -> range:
        return range(len(self.shape))

    def __getitem__(self, cut: tuple[Any, ...]) -> Any:
        return self.dataset[cut[::-1]].T


def _flattened(variables: Any) -> dict[str, Any]:
    """Name every numeric array. A damaged file's cells may hold themselves, so the search ends."""
    arrays: dict[str, Any] = {}
    waiting = [("", variables)]
    for name, item in waiting:
        if isinstance(item, h5py.Dataset) and is_numeric(item):
            if item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs:
                arrays[name] = _Transposed(item)
        elif isinstance(item, float | int | np.ndarray) and is_numeric(np.asarray(item)):
            arrays[name] = np.asarray(item)
        elif len(waiting) < MOST_ARRAYS:
            waiting += [(f"{name}.{key}".lstrip("."), part) for key, part in _parts(item)]
    return arrays


def _parts(item: Any) -> Iterator[tuple[object, Any]]:
    """Yield a struct's fields, or a cell array's cells, counted from 1."""
    item = vars(item) if isinstance(item, scipy.io.matlab.mat_struct) else item
    if isinstance(item, dict | h5py.Group):
        yield from ((key, item[key]) for key in item if not key.startswith(("#", "_")))
    elif isinstance(item, h5py.Dataset):
        if h5py.check_ref_dtype(item.dtype) and item.size < MOST_ARRAYS:
            yield from enumerate((item.file[cell] for cell in np.ravel(item[()])), 1)
    elif isinstance(item, list) or (isinstance(item, np.ndarray) and item.dtype == object):
        yield from enumerate(item if isinstance(item, list) else item.ravel("F"), 1)


def _helsinki_geometry(arrays: dict[str, Any], struct: str) -> dict[str, Any]:
    """Read what the Helsinki toolbox keeps beside a sinogram, or in `parameters` there."""
    names = {
        "distanceSourceOrigin": "source_origin",
        "distanceSourceDetector": "source_detector",
        "pixelSize": "detector_pixel",
        "pixelSizePost": "detector_pixel",  # After binning, so it wins.
        "angles": "angles",
    }
    geometry: dict[str, Any] = {}
    for theirs, ours in names.items():
        array = arrays.get(f"{struct}parameters.{theirs}", arrays.get(f"{struct}{theirs}"))
        if array is not None and math.prod(array.shape) <= MAX_VALUES:
            values = np.ravel(whole(array)).astype(float)
            geometry[ours] = values if ours == "angles" else values.item()
    return geometry | {"surely_degrees": False}


def _angles(arrays: dict[str, Any], sizes: tuple[int, ...]) -> dict[str, Any]:
    """Take the only vector that is named as angles are, and is as long as an axis of the data."""
    names = [
        name
        for name, array in arrays.items()
        if re.search("angle|theta", name.rpartition(".")[2], re.IGNORECASE)
        and long_axes(array.shape) in [(size,) for size in sizes]
    ]
    if len(names) != 1:
        return {}
    unit = re.search("rad|deg|$", names[0].rpartition(".")[2], re.IGNORECASE)
    said = {"assumed": (f"the angles are from {names[0]}",)}
    return angles_in(whole(arrays[names[0]]), unit and unit[0]) | said
