"""Turn 3-D k-space into slices of 2-D k-space, without ever holding the volume in memory.

One fully sampled axis is transformed, a block at a time, into a nameless temporary file.
"""

import math
import os
import tempfile
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError

BLOCK = 2**19
"""How many values to transform at once."""
Block = tuple[Array, Any]
"""Centred k-space (the axis to transform, ...), and the index of its place in a slice."""
NEARLY_WHOLE = 0.05
"""Zeros in place of so small a share of an axis do not show."""


def axis_to_cut(samples: Array, patterns: Iterable[Array]) -> int:
    """Choose the readout (0), the lines (1) or the partitions (2) to become slices.

    What is missing along that axis is transformed as zeros, while within a slice it counts as not
    measured. So an asymmetric echo is kept within the slices, if another axis lacks less.

    Args:
        samples: Booleans (samples,), true for those of a readout that were measured.
        patterns: For each volume, the same for its (lines, partitions).
    """
    readout = shortfall(samples[:, None])
    if readout <= NEARLY_WHOLE:
        return 0
    lines, partitions = np.max([(shortfall(cells), shortfall(cells.T)) for cells in patterns], 0)
    return (0, 2, 1)[int(np.argmin([readout, partitions, lines]))]


def shortfall(measured: Array) -> float:
    """Return the share of the first axis that (axis, any) lacks on one side. Gaps are infinite."""
    places = np.flatnonzero(measured.any(1))
    if not len(places):
        return 0.0
    if not measured[places[0] : places[-1] + 1, measured.any(0)].all():
        return math.inf
    return max(0, abs(int(places[0] + places[-1]) + 1 - len(measured)) - 1) / len(measured)


def hybrid_slice(
    blocks: Callable[..., Iterable[Block]],
    arguments: tuple[Hashable, ...],
    shape: tuple[int, ...],
    position: int,
) -> Array:
    """Return the slice, of this shape, at a position of the volume that `blocks(*arguments)` is."""
    values = np.zeros(shape, np.complex64)
    for part, where in _transformed(blocks, arguments, os.getpid()).parts(position):
        values[where] = part
    return values


@lru_cache(maxsize=2)  # A volume and its reference scan.
def _transformed(
    blocks: Callable[..., Iterable[Block]], arguments: tuple[Hashable, ...], _process: int
) -> "_Scratch":
    return _Scratch(blocks(*arguments))


class _Scratch:
    def __init__(self, blocks: Iterable[Block]) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.places = []
        for values, where in blocks:
            images = scipy.fft.ifft(scipy.fft.ifftshift(values, 0), axis=0, norm="ortho")
            self.places.append((self.file.tell(), values.shape[1:], where))
            try:
                scipy.fft.fftshift(images, 0).astype(np.complex64).tofile(self.file)
            except OSError as error:
                raise InputError(
                    f"A 3-D scan needs its own size in {tempfile.gettempdir()}, which is full. "
                    "Set TMPDIR to a folder with more room."
                ) from error

    def parts(self, position: int) -> Iterator[Block]:
        for start, shape, where in self.places:
            size = 8 * math.prod(shape)
            self.file.seek(start + position * size)
            yield np.frombuffer(self.file.read(size), np.complex64).reshape(shape), where
