"""BART's `.cfl` with its `.hdr`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.errors import InputError, require
from lightning_vrld.files import read_text
from lightning_vrld.inverse import MIN_SIDE
from lightning_vrld.readers.arrays import BareArray
from lightning_vrld.readers.reader import Array

COIL_DIMENSION = 3


def companion(path: Path, suffix: str) -> Path:
    """Find the file beside `path` with the same stem and another suffix, in either case."""
    for candidate in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if candidate.is_file():
            return candidate
    raise InputError(f"{path} needs {path.with_suffix(suffix).name} beside it. Copy both files.")


def open_cfl(path: Path) -> Array:
    """Map a BART array without loading it. It has at least four axes, the fourth for coils."""
    lines = read_text(companion(path, ".hdr"))[0].splitlines()
    sizes = next(line for line in lines if line.strip() and not line.startswith("#")).split()
    shape = [*map(int, sizes), *[1] * (4 - len(sizes))]
    data = companion(path, ".cfl")
    require(
        data.stat().st_size == 8 * math.prod(shape),
        f"{data} has {data.stat().st_size} bytes, but its header says {8 * math.prod(shape)}. "
        "If it is truncated, copy it again.",
    )
    return np.memmap(data, "<c8", "r", shape=tuple(shape), order="F")


class Bart(BareArray):
    """A BART array with two or three spatial axes. Any one axis after the coils counts slices.

    The file is bare numbers, so its suffix is all that marks it.
    """

    format, holds, suffixes = "BART", ("k-space",), (".cfl",)
    has_companions = True

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return np.squeeze(open_cfl(self.path)), {}

    def _axes(self) -> str:
        array = open_cfl(self.path)
        long = [axis for axis, size in enumerate(array.shape) if size > 1]
        spatial, later = (
            sum(a < COIL_DIMENSION for a in long),
            sum(a > COIL_DIMENSION for a in long),
        )
        require(
            spatial >= (1 if self.trajectory else 2) and later <= 1,
            f"{self.path} has dimensions {array.shape[: long[-1] + 1 if long else 1]}, which are "
            "neither slices nor volumes. Join further dimensions with `bart reshape`, or name "
            "those longer than 1 with --data.axes, such as shwc.",
        )
        # A slab that is too thin to be cut along the readout is cut along its partitions.
        volume = "hwk" if self.trajectory or array.shape[2] < MIN_SIDE else "khw"
        return ("h", "hw", volume)[spatial - 1] + "c" * (COIL_DIMENSION in long) + "s" * later
