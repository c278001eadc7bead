"""Cut volumes into slices without holding them in memory, by way of nameless temporary files.

3-D k-space is transformed along a fully sampled axis. A CT detector's frames are cut into rows.
"""

import itertools
import math
import os
import tempfile
import weakref
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import h5py
import numpy as np
import scipy.fft

from lightning_vrld.core.slices import MAX_VALUES, Array, SinogramSlice
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.reader import Reader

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
) -> "_Transformed":
    return _Transformed(blocks(*arguments))


class _Transformed:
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


Rows = tuple[Sequence[int], Array]
"""Some rows' numbers, and their values (frames, rows, detectors) in the next few frames."""


class _Scratch:
    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)


_SCRATCH: weakref.WeakValueDictionary[int, _Scratch] = weakref.WeakValueDictionary()


class Shelf:
    """The rows of one stack of frames. It belongs to the process that made it."""

    def __init__(self) -> None:
        self._scratch = _SCRATCH.get(os.getpid()) or _SCRATCH.setdefault(os.getpid(), _Scratch())
        self._blocks: list[tuple[Sequence[int], int, tuple[int, ...], np.dtype]] = []
        self.rows: set[int] = set()

    def put(self, blocks: Iterable[Rows]) -> None:
        """Store all of the blocks, or none if one fails."""
        file, stored = self._scratch.file, []
        for rows, values in blocks:
            stored.append((rows, file.seek(0, os.SEEK_END), values[:, 0].shape, values.dtype))
            try:
                np.ascontiguousarray(values.swapaxes(0, 1)).tofile(file)
            except OSError as error:
                raise InputError(
                    f"The rows that were asked for need their own size in {tempfile.gettempdir()}, "
                    "which is full. Set TMPDIR to a folder with more room, or ask for fewer with "
                    "--data.sinogram.rows."
                ) from error
        self._blocks += stored
        self.rows.update(*(rows for rows, *_ in stored))

    def row(self, index: int) -> Array:
        """Return a stored row (frames, detectors)."""
        file, parts = self._scratch.file, []
        for rows, start, shape, dtype in self._blocks:
            if index in rows:
                size = shape[0] * shape[1] * dtype.itemsize
                file.seek(start + rows.index(index) * size)
                parts.append(np.frombuffer(file.read(size), dtype).reshape(shape))
        return np.concatenate(parts)


_SHELVES: weakref.WeakKeyDictionary[object, dict[tuple[str, int], Shelf]]
_SHELVES = weakref.WeakKeyDictionary()


class Shelved:
    """Fetches all the rows that will be needed in its first pass over some frames."""

    _expected: Collection[int] = ()

    def expect(self, indices: Collection[int]) -> None:
        """Hear which rows will be read."""
        self._expected = indices

    def _shelved(
        self, name: str, index: int, blocks: Callable[[list[int]], Iterable[Rows]]
    ) -> Array:
        """Return a row (frames, detectors) of the frames that `blocks(rows)` passes over."""
        shelves, key = _SHELVES.setdefault(self, {}), (name, os.getpid())
        shelf = shelves.get(key) or shelves.setdefault(key, Shelf())
        if index not in shelf.rows:
            shelf.put(blocks(sorted({index, *self._expected} - shelf.rows)))
        return shelf.row(index)


READ_AT_ONCE = 2**22
"""How many values to read at once."""


class DetectorStack(Shelved, Reader[SinogramSlice]):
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


def _chunks(data: h5py.Dataset, axis: int, rows: list[int]) -> Iterator[Rows]:
    """Read rows so that each chunk comes up once. A virtual dataset's are taken to be frames."""
    chunks = data.chunks or (1, *data.shape[1:])
    for _, group in itertools.groupby(rows, lambda row: row // chunks[axis]):
        wanted = list(group)
        step = chunks[1 - axis] * max(
            1, READ_AT_ONCE // (chunks[1 - axis] * len(wanted) * data.shape[2])
        )
        for start in range(0, data.shape[1 - axis], step):
            frames = slice(start, start + step)
            yield wanted, data[frames, wanted] if axis else data[wanted, frames].swapaxes(0, 1)
