"""MATLAB's `.mat` files, of version 7.3 or earlier."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy

from lightning_vrld.errors import require
from lightning_vrld.io.axes import is_numeric
from lightning_vrld.io.hdf5 import open_hdf5
from lightning_vrld.io.named import NamedArrays
from lightning_vrld.io.reader import BoundedFile, stamp

MOST_ARRAYS = 10_000
VERSION_5 = {b"\0\1IM": "<", b"\1\0MI": ">"}
"""How its header ends, in each byte order."""


class Matlab(NamedArrays):
    """Arrays may lie in structs and cells, and are then named as in `scan.2.data`."""

    format, holds, suffixes = "MATLAB", ("k-space", "sinograms"), (".mat",)
    signatures = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")
    is_row_major = False

    def _arrays(self) -> dict[str, Any]:
        return matlab_arrays(self.path)


def matlab_arrays(path: Path) -> dict[str, Any]:
    """Return a file's numeric arrays by their full names."""
    if h5py.is_hdf5(path):  # MATLAB 7.3, which is read a slice at a time.
        return _flattened(open_hdf5(path))
    return _read_whole(*stamp(path))


@lru_cache(maxsize=1)
def _read_whole(path: Path, *_version: int) -> dict[str, Any]:
    require(
        path.stat().st_size <= 2**31,
        f"{path} is past the limit of 2 GiB for a format that is read whole. Save it with -v7.3, "
        "which is read a slice at a time.",
    )
    with BoundedFile(path) as file:
        head = file.read(128)
        if head.startswith(b"MATLAB") and (len(head) < 128 or b"7.3" in head[:10]):
            raise EOFError("it ends in its header")
        source = _trimmed(head + file.read()) if head[124:] in VERSION_5 else file
        return _flattened(scipy.io.loadmat(source, struct_as_record=False))


def _trimmed(stored: bytes) -> io.BytesIO:
    """Fit a file of version 5 to SciPy, which takes neither padding nor a blank opening text."""
    end, size_field = 128, struct.Struct(VERSION_5[stored[124:128]] + "4xI")
    while any(tag := stored[end : end + 8]):
        end += 8 + size_field.unpack(tag.ljust(8, b"\0"))[0]
    if not 128 < end <= len(stored):
        raise EOFError("it ends within an array")
    return io.BytesIO(Matlab.signatures[0].ljust(124) + stored[124:end])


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
        # SciPy's own squeezing would also drop an axis of length 1 that tells slices from coils.
        while isinstance(item, np.ndarray) and item.dtype == object and item.size == 1:
            item = item.item()
        if isinstance(item, h5py.Dataset) and is_numeric(item):
            if item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs:
                arrays[name] = _Transposed(item)
        elif isinstance(item, np.ndarray) and is_numeric(item):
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
    elif isinstance(item, np.ndarray) and item.dtype == object:
        yield from enumerate(item.ravel("F"), 1)
