"""BART's `.cfl` with its `.hdr`."""

import math
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core import MIN_SIDE
from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.arrays import BareArray
from lightning_vrld.io.trajectories import coordinates
from lightning_vrld.io.volumes import axis_to_cut

COIL_DIMENSION = 3
DIMENSIONS = 16


class Bart(BareArray):
    """A BART array with two or three spatial axes. The axes after the coils count slices.

    The file is bare numbers, so its suffix is all that marks it.
    """

    format, holds, suffixes = "BART", ("k-space",), (".cfl",)
    has_companions = True

    def label(self, index: int) -> str:
        """Give a slice's place along each dimension, if several count them."""
        if not self._joins:
            return ""
        sizes = open_cfl(self.path).shape[4:]
        places = np.unravel_index(index // (self.header.depth or 1), sizes, order="F")
        return ", ".join(f"dim{n + 4} {places[n]}" for n, size in enumerate(sizes) if size > 1)

    @cached_property
    def _joins(self) -> bool:
        """Whether several dimensions, such as echoes and time, together count the slices."""
        return not self.axes and sum(size > 1 for size in open_cfl(self.path).shape[4:]) > 1

    def _load(self) -> tuple[Array, dict[str, Any]]:
        array = open_cfl(self.path)
        return np.squeeze(_joined(array) if self._joins else array), {}

    def _positions(self) -> Array | None:
        if not (self._joins and self.trajectory and self.trajectory.is_bart):
            return super()._positions()
        stored, data = (_padded(open_cfl(path)) for path in (self.trajectory.path, self.path))
        shape = (*stored.shape[:4], *data.shape[4:])
        fits = all(size in (1, wanted) for size, wanted in zip(stored.shape, shape, strict=False))
        require(
            fits and not stored[2:3].any(),
            f"{self.path} has several dimensions after the coils, which need a 2-D trajectory of "
            "the same dimensions. Take out one frame of both with `bart slice`.",
        )
        return coordinates(_joined(np.broadcast_to(stored, shape)), self.trajectory.path)

    def _axes(self) -> str:
        shape = _joined(open_cfl(self.path)).shape
        spatial = sum(size > 1 for size in shape[:COIL_DIMENSION])
        require(
            spatial >= (1 if self.trajectory else 2),
            f"{self.path} has dimensions {shape}, which are neither slices nor volumes. Name "
            "those longer than 1 with --data.axes, such as shwc.",
        )
        letters = self._volume_axes if spatial == 3 else "hw"[:spatial]
        return letters + ("c" if shape[COIL_DIMENSION] > 1 else "") + ("s" if shape[4] > 1 else "")

    @cached_property
    def _volume_axes(self) -> str:
        array = _joined(open_cfl(self.path))
        # A slab that is too thin to be cut along the readout is cut along its partitions.
        if self.trajectory or array.shape[2] < MIN_SIDE:
            return "hwk"
        measured = array[..., 0, 0] != 0
        return ("khw", "hkw", "hwk")[axis_to_cut(measured.any((1, 2)), [measured.any(0)])]


def named_file(name: str) -> Path:
    """Return the file that a name stands for. BART's may go by their header, or by no suffix."""
    path = Path(name).expanduser()
    if path.suffix.lower() == ".hdr" and path.is_file():
        return _companion(path, ".cfl")
    return Path(f"{path}.cfl") if not path.exists() and Path(f"{path}.cfl").is_file() else path


def open_cfl(path: Path) -> Array:
    """Map a BART array without loading it. It has at least four axes, the fourth for coils."""
    shape, data = _shape(_companion(path, ".hdr")), _companion(path, ".cfl")
    size, needed = data.stat().st_size, 8 * math.prod(shape)
    fault = f"has {size} bytes, but its header gives dimensions that take {needed}"
    if size < needed:
        raise EOFError(f"{data.name} {fault}")
    # Bytes that could make any dimension longer may be data, unless they are blank.
    require(
        size - needed < needed // max(shape) or not np.memmap(data, "u1", "r", needed).any(),
        f"{data} {fault}. Correct the dimensions in its .hdr file.",
    )
    return np.memmap(data, "<c8", "r", shape=shape, order="F")


def coil_map_sets(path: Path) -> tuple[list[Array], str]:
    """Return the one or two sets of maps that `ecalib` writes, and the letters of their axes."""
    stored = _padded(open_cfl(path))
    sets = [_joined(one) for one in np.split(stored, 2 if stored.shape[4] == 2 else 1, 4)]
    *sides, coils, slices = sets[0].shape
    letters = "hws"[: sum(side > 1 for side in sides)]
    letters += ("c" if coils > 1 else "") + ("s" if slices > 1 else "")
    return [np.squeeze(one) for one in sets], letters


def _shape(header: Path) -> tuple[int, ...]:
    """Read the numbers under `# Dimensions`, or else the first line of numbers."""
    text = header.read_text("utf-8-sig", "replace")
    text = re.split(r"(?i)#\s*dimensions", text, maxsplit=1)[-1]
    found = re.search(r"(?m)^[ \t:]*(\d[\d.,\s]*)(?:#|$)", text.rstrip("\0"))
    sizes = [int(float(size)) for size in re.findall(r"\d+\.?\d*", found[1])] if found else []
    while sizes and not sizes[-1]:  # Some writers leave the unused dimensions at 0.
        sizes.pop()
    require(
        sizes and min(sizes) > 0,
        f"{header} gives no dimensions. Write them on the line under `# Dimensions`.",
    )
    return (*sizes, *[1] * (4 - len(sizes)))


def _companion(path: Path, suffix: str) -> Path:
    """Find the file beside `path` with the same stem and another suffix, in either case."""
    for candidate in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if candidate.is_file():
            return candidate
    raise InputError(f"{path} needs {path.with_suffix(suffix).name} beside it. Copy both files.")


def _joined(array: Array) -> Array:
    """Make one fifth axis of all that follow the coils."""
    return array.reshape((*array.shape[:4], -1), order="F")


def _padded(array: Array) -> Array:
    return array.reshape(array.shape + (1,) * (DIMENSIONS - array.ndim), order="F")
