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
from typing import Any, ClassVar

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

Rows = tuple[Sequence[int], Array]
"""Some rows' numbers, and their values (frames, rows, detectors) in the next few frames."""
READ_AT_ONCE = 2**22
"""How many values of a detector's frames to read at once."""

Stored = Callable[[int], Array]
"""Reads one entry along the first axis of an array in a temporary file."""
_NO_ROOM_FOR_KSPACE = (
    "A 3-D scan needs its own size in {}, which is full. Set TMPDIR to a folder with more room."
)
_NO_ROOM_FOR_ROWS = (
    "The rows that were asked for need their own size in {}, which is full. Set TMPDIR to a folder "
    "with more room, or ask for fewer with --data.sinogram.rows."
)


class _Scratch:
    """A nameless temporary file of arrays, which goes when the last of them is forgotten."""

    def __init__(self, when_full: str) -> None:
        self.when_full = when_full
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def put(self, values: Array) -> Stored:
        """Write an array."""
        start = self.file.seek(0, os.SEEK_END)
        shape, dtype, size = values.shape[1:], values.dtype, values[0].nbytes
        try:
            np.ascontiguousarray(values).tofile(self.file)
        except OSError as error:
            raise InputError(self.when_full.format(tempfile.gettempdir())) from error

        def read(index: int) -> Array:
            self.file.seek(start + index * size)
            return np.frombuffer(self.file.read(size), dtype).reshape(shape)

        return read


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
    for stored, where in _transformed(blocks, arguments, os.getpid()):
        values[where] = stored(position)
    return values


@lru_cache(maxsize=2)  # A volume and its reference scan.
def _transformed(
    blocks: Callable[..., Iterable[Block]], arguments: tuple[Hashable, ...], _process: int
) -> list[tuple[Stored, Any]]:
    scratch, parts = _Scratch(_NO_ROOM_FOR_KSPACE), []
    for values, where in blocks(*arguments):
        images = scipy.fft.ifft(scipy.fft.ifftshift(values, 0), axis=0, norm="ortho")
        parts.append((scratch.put(scipy.fft.fftshift(images, 0).astype(np.complex64)), where))
    return parts


class RowCache:
    """Fetches all the rows that will be needed in one pass, so that no frame is decoded twice."""

    _expected: Collection[int] = ()
    # These are not the instance's, as an open file must not follow it to another process.
    _files: ClassVar = weakref.WeakValueDictionary[int, _Scratch]()
    _kept: ClassVar = weakref.WeakKeyDictionary[object, dict[tuple[str, int], list[Any]]]()

    def expect(self, indices: Collection[int]) -> None:
        """Hear which rows will be read."""
        self._expected = indices

    def _cached_row(
        self, name: str, index: int, blocks: Callable[[list[int]], Iterable[Rows]]
    ) -> Array:
        """Return a row (frames, detectors) of the frames that `blocks(rows)` passes over."""
        process = os.getpid()
        kept = self._kept.setdefault(self, {}).setdefault((name, process), [])
        if not any(index in rows for rows, _ in kept):
            missing = sorted({index, *self._expected}.difference(*(rows for rows, _ in kept)))
            file = self._files.get(process) or _Scratch(_NO_ROOM_FOR_ROWS)
            self._files[process] = file
            kept += [(rows, file.put(values.swapaxes(0, 1))) for rows, values in blocks(missing)]
        return np.concatenate([stored(rows.index(index)) for rows, stored in kept if index in rows])


class DetectorStack(RowCache, Reader[SinogramSlice]):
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
        largest = max(data.size // data.shape[axis], math.prod(data.chunks or ()))
        require(
            largest <= MAX_VALUES,
            f"{data.name} in {self.path} has over {MAX_VALUES} values a row or chunk. Split it.",
        )
        filters = data.id.get_create_plist().get_nfilters()
        if filters or data.is_virtual:
            import hdf5plugin  # noqa: F401  It adds Blosc, LZ4 and bitshuffle, which detectors use.
        if data.is_virtual or (filters and data.chunks[axis] > 1):
            name = f"{data.file.filename}{data.name}"
            return self._cached_row(name, index, partial(_chunks, data, axis))
        return np.asarray(data[:, index] if axis else data[index])

    def _slice(self, views: Array, **known: Any) -> SinogramSlice:
        """Return a row's views (views, detectors), with what else the file says of them."""
        return SinogramSlice(self.native(views), is_row=True, **known)


def _chunks(data: h5py.Dataset, axis: int, rows: list[int]) -> Iterator[Rows]:
    """Read rows so that each chunk comes up once. A virtual dataset's are taken to be frames."""
    chunks = data.chunks or (1, *data.shape[1:])
    for _, group in itertools.groupby(rows, lambda row: row // chunks[axis]):
        wanted = list(group)
        per_chunk = chunks[1 - axis]
        step = per_chunk * max(1, READ_AT_ONCE // (per_chunk * len(wanted) * data.shape[2]))
        for start in range(0, data.shape[1 - axis], step):
            frames = slice(start, start + step)
            yield wanted, data[frames, wanted] if axis else data[wanted, frames].swapaxes(0, 1)
