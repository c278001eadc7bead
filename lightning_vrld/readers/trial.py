"""Try an HDF5 file in a child process. On a damaged one, its library can crash or never return."""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import h5py

from lightning_vrld.readers.hdf5 import open_hdf5

PATIENCE = 2.0
"""Seconds of processor time for one step. A slow disk takes none."""
ROOM = 2**29
"""Bytes for one step."""


class Trial(ExitStack):
    """One child tries file after file, until one kills it or this context ends."""

    def __init__(self) -> None:
        super().__init__()
        self._child: ProcessPoolExecutor | None = None
        self._sound: set[Path] = set()

    def require_sound(self, path: Path) -> None:
        """Raise if a file's structure cannot be walked. Lesser faults are left to its reader."""
        can_fork = hasattr(os, "fork") and not multiprocessing.current_process().daemon
        if path in self._sound or not can_fork:
            return
        if self._child is None:
            child = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _confine)
            self._child = self.enter_context(child)
        try:
            with warnings.catch_warnings(action="ignore"):  # Of forking: the child needs no thread.
                self._child.submit(_walk, path.absolute()).result()
        except BrokenExecutor:
            self._child = None
            raise OSError("its HDF5 structure is broken") from None
        self._sound.add(path)


def _confine() -> None:
    import faulthandler
    import resource

    faulthandler.disable()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError, ValueError):  # Only Linux tells the present size.
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + ROOM,) * 2)


def _step(action: Callable[[], object], fatal: type[Exception] = MemoryError) -> None:
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    try:
        action()
    except Exception as error:
        if isinstance(error, fatal | MemoryError):
            os._exit(1)


def _walk(path: Path) -> None:
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    # The reader will say why a file does not open, such as that it is locked.
    with suppress(Exception), open_hdf5(path) as file:
        _step(partial(_visit, file, "/"))
        _step(partial(file.visit, lambda name: _step(partial(_visit, file, name))), Exception)


def _visit(file: h5py.File, name: str) -> None:
    """Read all values of variable length, which lie in the file's heaps."""
    item = file[name]
    for key in item.attrs:
        if item.attrs.get_id(key).dtype.hasobject:
            _step(partial(item.attrs.get, key), fatal=OSError)
    if isinstance(item, h5py.Dataset) and item.size and item.dtype.hasobject:
        for start in range(0, min((*item.shape, 1)[0], file.id.get_filesize()), 32):
            cut = slice(start, start + 32) if item.ndim else ()
            _step(partial(item.__getitem__, cut), fatal=OSError)
