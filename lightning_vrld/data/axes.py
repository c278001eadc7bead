"""Put the axes of a bare array in a known order."""

from pathlib import Path

import numpy as np

from lightning_vrld.data.volume import Array
from lightning_vrld.errors import InputError, require

_WORDS = {"s": "slices", "c": "coils", "h": "height", "w": "width", "v": "views", "d": "detector"}


def arrange(array: Array, axes: str | None, order: str, path: Path) -> Array:
    """Return a view with the axes in `order`, such as "schw". Absent leading axes get length 1.

    `axes` names the array's own order. Without it only an unmistakable order is accepted.
    """
    if axes is None:
        array = np.squeeze(array) if np.squeeze(array).ndim >= 2 else array
        axes = _usual_order(array.shape, order, path)
    require(
        len(axes) == len(set(axes)) == array.ndim and set(order[-2:]) <= set(axes) <= set(order),
        f"data.axes is '{axes}', but {path} has shape {array.shape}. {_advice(order)}",
    )
    absent = "".join(letter for letter in order if letter not in axes)
    array = array[(None,) * len(absent)]
    return array.transpose([(absent + axes).index(letter) for letter in order])


def _usual_order(shape: tuple[int, ...], order: str, path: Path) -> str:
    if 2 <= len(shape) <= len(order):
        *leading, rows, columns = shape
        if all(size < min(rows, columns) for size in leading) or rows == columns > 4:
            return order[-len(shape) :]
    raise InputError(f"{path} has shape {shape}, whose axes are ambiguous. {_advice(order)}")


def _advice(order: str) -> str:
    legend = ", ".join(f"{letter} {_WORDS[letter]}" for letter in order)
    return f"Set --data.axes to one letter an axis, such as {order[-2:] + order[-3]} ({legend})."


def open_npy(path: Path) -> Array:
    """Map a NumPy file without loading it. Pickled content is refused."""
    with path.open("rb") as file:
        require(file.read(6) == b"\x93NUMPY", f"{path} is not a NumPy array. Use numpy.save.")
    try:
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        require("object" not in str(error), f"{path} holds pickled objects. Save plain numbers.")
        raise
    require(array.dtype.kind in "biufc", f"{path} holds {array.dtype}. Save plain numbers.")
    return array
