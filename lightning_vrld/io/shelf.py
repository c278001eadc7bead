"""Keep detector rows that were costly to reach, so that no picture is decompressed twice.

They lie in one nameless temporary file, which goes with the last shelf.
"""

import os
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError

Block = tuple[Sequence[int], Array]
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

    def put(self, blocks: Iterable[Block]) -> None:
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
        self, name: str, index: int, blocks: Callable[[list[int]], Iterable[Block]]
    ) -> Array:
        """Return a row (frames, detectors) of the frames that `blocks(rows)` passes over."""
        shelves, key = _SHELVES.setdefault(self, {}), (name, os.getpid())
        shelf = shelves.get(key) or shelves.setdefault(key, Shelf())
        if index not in shelf.rows:
            shelf.put(blocks(sorted({index, *self._expected} - shelf.rows)))
        return shelf.row(index)
