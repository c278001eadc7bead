"""Name the axes of a stored array, and read parts of it in any order."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core import MIN_SIDE
from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.reader import Content

ORDERS = {"images": "shw", "k-space": "schw", "sinograms": "svd"}
"""What each content's axes are, if nothing says otherwise."""
_WORDS = {"s": "slices", "c": "coils", "h": "height", "w": "width", "v": "views", "d": "detector"}


@dataclass(frozen=True)
class Labelled:
    """An array that may still be on disk.

    Args:
        array: Anything with a shape that can be sliced.
        axes: A letter for each axis. `.` is one of length 1, and `p` the real and imaginary part.
    """

    array: Any
    axes: str

    def size(self, letter: str) -> int:
        """Return an axis's length, which is 1 if it is absent."""
        return int(self.array.shape[self.axes.index(letter)]) if letter in self.axes else 1

    def take(self, order: str, **where: Any) -> Array:
        """Read the axes of `order`. `where` picks along each other one, and may cut any."""
        cut = (0 if letter == "." else where.get(letter, slice(None)) for letter in self.axes)
        values = numbers_of(np.asarray(self.array[tuple(cut)]))
        left = [letter for letter in self.axes if letter in order + "p"]
        if "p" in left:  # It is always last.
            values, left = values[..., 0] + 1j * values[..., 1], left[:-1]
        absent = [letter for letter in order if letter not in left]
        values = values[(None,) * len(absent)]
        return values.transpose([[*absent, *left].index(letter) for letter in order])

    def fastest_first(self, letters: str) -> list[str]:
        """Sort letters by how close together their values are stored."""
        strides = getattr(self.array, "strides", range(len(self.axes), 0, -1))
        stride = dict(zip(self.axes, strides, strict=True))
        return sorted(letters, key=lambda letter: stride.get(letter, 0))


def whole(array: Any) -> Array:
    """Read all of an array that may still be on disk."""
    return np.asarray(array[(slice(None),) * len(array.shape)])


def numbers_of(values: Array) -> Array:
    """Turn MATLAB's records of two parts into complex numbers. Other values stay as they are."""
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def is_complex(array: Any) -> bool:
    """Say whether an array holds complex numbers, as such or as MATLAB's records of two parts."""
    return bool(array.dtype.kind == "c" or array.dtype.names == ("real", "imag"))


def is_numeric(array: Any) -> bool:
    """Say whether an array holds real or complex numbers."""
    return array.dtype.kind in "iuf" or is_complex(array)


def is_pairs(array: Any) -> bool:
    """Say whether an array may hold complex numbers, as real and imaginary parts in a last axis."""
    return bool(array.dtype.kind in "fi" and len(array.shape) > 2 and array.shape[-1] == 2)


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the lengths that are not 1."""
    return tuple(size for size in shape if size != 1)


def spelt_out(axes: str, shape: tuple[int, ...]) -> str:
    """Add a `.` for each axis of length 1, if the letters leave those out."""
    if len(axes) == len(shape) or len(axes) != len(long_axes(shape)):
        return axes
    letters = iter(axes)
    return "".join("." if size == 1 else next(letters) for size in shape)


def checked(axes: str, shape: tuple[int, ...], content: Content, path: Path, needed: str) -> str:
    """Return a letter for each axis. Refuse letters that do not fit, or that lack a needed one."""
    spelt, allowed = spelt_out(axes, shape), ORDERS[content] + ("k" if content == "k-space" else "")
    require(
        len(spelt) == len(shape)
        and len(axes) == len(set(axes))
        and set(needed) <= set(axes) <= set(allowed),
        f"data.axes is '{axes}', but {path} has shape {shape}. {advice(content)}",
    )
    return spelt


def usual_axes(shape: tuple[int, ...], content: Content, path: Path) -> str:
    """Name the axes, other than those of length 1, of an array whose shape leaves no doubt."""
    order, sizes = ORDERS[content], long_axes(shape) if len(long_axes(shape)) >= 2 else shape
    axes = "?"
    if 2 <= len(sizes) <= len(order):
        *leading, rows, columns = sizes
        if all(size < min(rows, columns) for size in leading) or rows == columns > 4:
            axes = order[-len(sizes) :]
        if content == "k-space" and len(sizes) == 3:
            may_be_slices = shape[1] == 1 < shape[0] and columns >= MIN_SIDE
            if 2 * columns <= min(rows, *leading) and not may_be_slices:
                axes = "hwc"
            elif axes == "chw":
                axes = slices_or_coils(shape) + "hw"
    if "?" in axes:
        raise InputError(f"{path} has shape {shape}, whose axes are ambiguous. {advice(content)}")
    return axes


def slices_or_coils(shape: tuple[int, ...]) -> str:
    """Name the first long axis of k-space, if the others hold one coil's samples: `s`, `c` or `?`.

    It counts the coils, unless a later axis of length 1 may do so.
    """
    first = next(place for place, size in enumerate(shape) if size > 1)
    if 1 not in shape[first:]:
        return "c"
    return "s" if first == 0 and shape[1] == 1 else "?"


def advice(content: Content) -> str:
    """Say how to name the axes."""
    order = ORDERS[content]
    legend = ", ".join(f"{letter} {_WORDS[letter]}" for letter in order)
    legend += ", k the fully sampled axis of a 3-D scan" if content == "k-space" else ""
    example = "vsd" if content == "sinograms" else order[-2:] + order[-3]
    return f"Set --data.axes to one small letter an axis, such as {example} ({legend})."
