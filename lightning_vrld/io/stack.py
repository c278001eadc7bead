"""What scans that are stored as a detector's pictures share. Each row of it is a slice."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from lightning_vrld.core.slices import MAX_VALUES, Array, SinogramSlice
from lightning_vrld.errors import require
from lightning_vrld.io.reader import Reader
from lightning_vrld.io.shelf import Block, Shelved

BLOCK = 2**22
"""How many values to read at once."""


class Stack(Shelved, Reader[SinogramSlice]):
    """Frames (frames, rows, detectors): views, and perhaps flat and dark fields."""

    holds, knows_axes = ("sinograms",), True

    def native(self, values: Array, dtype: type[np.generic] = np.float32) -> Array:
        """Undo the wrapping of counts past 32767, where a camera's were stored as signed."""
        if values.dtype == np.int16 and values.min(initial=0) < -20_000:
            values = values.astype(np.uint16)
        return super().native(values, dtype)

    def _try_last(self) -> None:
        """Leave faults to the first pass: one row of every frame can cost as much as all rows."""

    def _hdf5_row(self, data: h5py.Dataset, index: int, axis: int = 1) -> Array:
        """Return a row (frames, detectors) of a dataset whose rows lie along `axis`."""
        require(
            max(data.size // data.shape[axis], np.prod(data.chunks or 1, dtype=float))
            <= MAX_VALUES,
            f"{data.name} in {self.path} has over {MAX_VALUES} values a row or chunk. Split it.",
        )
        filters = data.id.get_create_plist().get_nfilters()
        if filters or data.is_virtual:
            import hdf5plugin  # noqa: F401  It adds Blosc, LZ4 and bitshuffle, which detectors use.
        if data.is_virtual or (filters and data.chunks[axis] > 1):
            name = f"{data.file.filename}{data.name}"
            return self._shelved(name, index, partial(_chunks, data, axis))
        return np.asarray(data[:, index] if axis else data[index])

    def _slice(self, views: Array, **known: Any) -> SinogramSlice:
        """Return a row's views (views, detectors), with what else the file says of them."""
        return SinogramSlice(self.native(views), is_row=True, **known)


def _chunks(data: h5py.Dataset, axis: int, rows: list[int]) -> Iterator[Block]:
    """Read rows so that each chunk comes up once. A virtual dataset's are taken to be frames."""
    chunks = data.chunks or (1, *data.shape[1:])
    for _, group in itertools.groupby(rows, lambda row: row // chunks[axis]):
        wanted = list(group)
        step = chunks[1 - axis] * max(1, BLOCK // (chunks[1 - axis] * len(wanted) * data.shape[2]))
        for start in range(0, data.shape[1 - axis], step):
            frames = slice(start, start + step)
            yield wanted, data[frames, wanted] if axis else data[wanted, frames].swapaxes(0, 1)
