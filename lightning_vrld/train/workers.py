"""Data workers that outlive a SIGTERM to the whole job, so that `fit` can still save."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch.utils.data import DataLoader

from lightning_vrld.system.process import SIGNALS

T = TypeVar("T")


class SteadyLoader(DataLoader[T]):
    """A loader whose workers are stopped by their parent alone. Any other death ends training."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"worker_init_fn": _steady, **options})

    def __iter__(self) -> Any:
        # Workers inherit the block, so they are safe even while they start.
        with _blocked():
            return super().__iter__()


@contextmanager
def _blocked() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):  # Windows.
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _steady(worker: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(signal, "sigwaitinfo"):
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        threading.Thread(target=_heed_the_parent, daemon=True).start()
    elif hasattr(os, "setpgid"):  # macOS does not tell who sent a signal. Leave the job's group.
        os.setpgid(0, 0)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)


def _heed_the_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent.pid:
        pass
    os._exit(0)
