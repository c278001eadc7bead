"""Try an HDF5 file in a child process. On a damaged one, its library can crash or never return."""

import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

import h5py

PATIENCE = 2.0
"""Seconds of processor time for one step. A slow disk takes none."""
ROOM = 2**29
"""Bytes for one step."""


def require_sound(path: Path) -> None:
    """Raise if walking the file's structure kills a process. Lesser faults are left to readers."""
    status = path.stat()
    if hasattr(os, "fork") and not _survives(path.absolute(), status.st_size, status.st_ctime_ns):
        raise OSError("its HDF5 structure is broken")


@lru_cache(maxsize=16)
def _survives(path: Path, *_version: int) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The child needs no other thread.
        child = os.fork()
    if child:
        return os.waitpid(child, 0)[1] == 0
    try:
        _confine()
        _step(partial(_walk, path))
    finally:
        os._exit(0)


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
        if isinstance(error, fatal | MemoryError) or "alloc" in str(error):
            os._exit(1)


def _walk(path: Path) -> None:
    with h5py.File(path, "r") as file:
        _visit(file, "/")
        file.visit(lambda name: _step(partial(_visit, file, name)))


def _visit(file: h5py.File, name: str) -> None:
    """Read the attributes, and all values of variable length, which lie in the file's heaps."""
    item = file[name]
    for key in item.attrs:
        _step(partial(item.attrs.get, key))
    if isinstance(item, h5py.Dataset) and item.size and item.dtype.hasobject:
        for start in range(0, min((*item.shape, 1)[0], file.id.get_filesize()), 32):
            cut = slice(start, start + 32) if item.ndim else ()
            _step(partial(item.__getitem__, cut), fatal=OSError)
