"""Tune the process that a command has to itself. Programs that import the package keep theirs."""

import ctypes
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SIGNALS = (signal.SIGTERM, signal.SIGINT)
"""Those that ask a run to save and stop."""
HELPER = "LIGHTNING_VRLD_HELPER"
"""Set in the environment of the ranks that the first one has started."""
LAUNCHERS = (
    *("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_", "ROLE_", "WORLD_SIZE", "LOCAL_WORLD_SIZE"),
    *("MASTER_", "TORCHELASTIC_", "SLURM_", "JSM_", "OMPI_", "PMI_", "PMIX_"),
)
"""How the variables begin by which launchers tell a process its rank."""

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4


class Stop:
    """Holds the signal that has asked a run to stop, or 0.

    Args:
        flag: A file by which ranks that share no collective step tell each other.
    """

    def __init__(self, flag: Path | None = None) -> None:
        self.flag = flag
        self.signal = 0

    def request(self, number: int) -> None:
        """Ask all ranks to stop."""
        self.signal = self.signal or number
        if self.flag:
            with suppress(OSError):
                self.flag.touch()


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. It would unmap each one, and every layer would fault in anew.

    That takes a third of a network call on a large image. A user's own `MALLOC_` settings win.
    """
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        with suppress(OSError, AttributeError):  # Another C library.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_MAX, 0)
            mallopt(_TRIM_THRESHOLD, 2**31 - 1)


@contextmanager
def importing() -> Iterator[None]:
    """Keep the collector from searching torch's modules for garbage, now and when Python exits."""
    if "lightning" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
