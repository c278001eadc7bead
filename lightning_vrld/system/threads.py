"""Share compiled loops between torch's threads.

`numba.prange` is about as fast, but it ends any process that was forked after its first use, as a
data loader's workers are.
"""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def shares_of(count: int, work: int) -> list[slice]:
    """Cut items, of so much work each, into a share for each thread that they are worth."""
    threads = max(1, min(torch.get_num_threads(), count * work // 2**17))
    return [slice(count * n // threads, count * (n + 1) // threads) for n in range(threads)]


def in_threads(jobs: Sequence[Callable[[], object]]) -> None:
    """Run jobs that release the GIL side by side."""
    waiting, faults = list(jobs), []

    def work(_: object = None) -> None:
        try:
            while job := _next(waiting):
                job()
        except BaseException as fault:  # None can cross the C library, not even an interrupt.
            faults.append(fault)

    if len(jobs) > 1 and (parallel := _openmp()):
        parallel(_BODY(work), None, torch.get_num_threads(), 0)
    elif len(jobs) > 1:
        with ThreadPoolExecutor(len(jobs)) as pool:
            list(pool.map(work, jobs))
    work()
    if faults:
        raise faults[0]


def _next(waiting: list[Callable[[], object]]) -> Callable[[], object] | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@cache
def _openmp() -> Any:
    """Return the way into the OpenMP team that torch has loaded, if it has.

    That team spins for milliseconds after each operation, so other threads would get no core.
    """
    try:
        return ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
