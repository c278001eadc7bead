"""NumPy's `.npy` files."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.arrays import BareArray
from lightning_vrld.io.reader import BoundedFile

Layout = tuple[tuple[int, ...], bool, np.dtype[Any]]
"""An array's shape, whether it is stored columns first, and its type."""


class Npy(BareArray):
    """An array of any content."""

    format, signatures, suffixes = "NumPy", (b"\x93NUMPY",), (".npy",)
    holds = ("images", "k-space", "sinograms")

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return open_npy(self.path), {}


def open_npy(path: Path) -> Array:
    """Map a NumPy file without loading it. Pickled content is refused."""
    with BoundedFile(path) as file:
        require(file.read(6) in Npy.signatures, f"{path} is not a NumPy array. Use numpy.save.")
        file.seek(0)
        layout = read_layout(file)
        start, dtype = file.tell(), layout[2]
    require(not dtype.hasobject, f"{path} holds pickled objects. Save plain numbers.")
    require(dtype.kind in "biufc", f"{path} holds {dtype}. Save plain numbers.")
    return mapped(path, start, layout)


def read_layout(file: IO[bytes]) -> Layout:
    """Read an array's header."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def mapped(path: Path, start: int, layout: Layout) -> Array:
    """Map an array whose values begin at this byte of a file."""
    shape, is_fortran, dtype = layout
    if (missing := start + math.prod(shape) * dtype.itemsize - path.stat().st_size) > 0:
        raise EOFError(f"{missing} bytes of its values are missing")
    if 0 in shape:
        return np.empty(shape, dtype)
    return np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")
