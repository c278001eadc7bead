"""What formats of bare arrays share: they do not say what their axes are."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.errors import InputError, require
from lightning_vrld.readers.reader import MAX_VALUES, Array, Header, Reader
from lightning_vrld.readers.slices import KspaceSlice, SinogramSlice

_WORDS = {"s": "slices", "c": "coils", "h": "height", "w": "width", "v": "views", "d": "detector"}
_ORDERS = {"images": "shw", "k-space": "schw", "sinograms": "svd"}
PAIRS = "the last axis was taken for real and imaginary parts"


class BareArray(Reader[Any]):
    """Images (slices, H, W), k-space (slices, coils, H, W) or sinograms (slices, views, detectors).

    Leading axes may be absent. K-space may be real, with its two parts in a last axis.
    """

    @abstractmethod
    def _load(self) -> tuple[Array, dict[str, Any]]:
        """Return the array, and any further fields of a slice's record that the file gives."""

    def _stack(self) -> tuple[Array, dict[str, Any]]:
        array, known = self._load()
        if self.content == "k-space" and is_pairs(array):
            array, known = as_pairs(array), known | {"assumed": (PAIRS,)}
        elif np.iscomplexobj(array) != (self.content == "k-space"):
            raise InputError(
                f"{self.path} is complex. Use kspace.yaml for k-space, or save a magnitude."
                if np.iscomplexobj(array)
                else f"{self.path} is real, but k-space is complex, or has its two parts in a last "
                "axis of 2. For images, use mri.yaml."
            )
        return arrange(array, self.axes or self._axes(), _ORDERS[self.content], self.path), known

    def _axes(self) -> str | None:
        """Return the order of axes that the format itself lays down."""
        return None

    def _probe(self) -> Header:
        slices, *shape = self._stack()[0].shape
        return Header(slices, tuple(shape))

    def _read(self, index: int) -> Any:
        stack, known = self._stack()
        if self.content == "k-space":
            return KspaceSlice(self.finite(joined(stack[index]), np.complex64), **known)
        values = self.finite(stack[index])
        return values if self.content == "images" else SinogramSlice(values, **known)

    def _require_small(self, values: int) -> None:
        require(
            values <= MAX_VALUES,
            f"{self.path} holds {values} values, past the limit of {MAX_VALUES} for a format that "
            "is read whole. Save it as .npy, which is read a slice at a time.",
        )


def is_pairs(array: Any) -> bool:
    """Say whether an array may hold complex numbers, as real and imaginary parts in a last axis."""
    return bool(array.dtype.kind in "fi" and array.ndim > 2 and array.shape[-1] == 2)


def as_pairs(array: Array) -> Array:
    """View parts (..., 2) as records (...), if possible without reading them."""
    if array.strides[-1] != array.itemsize:  # Parts that lie apart cannot be one record.
        array = np.ascontiguousarray(array)
    return array.view([("real", array.dtype), ("imag", array.dtype)])[..., 0]


def joined(values: Array) -> Array:
    """Turn records of two parts into complex numbers. Other values stay as they are."""
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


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
