"""What the device at hand is good at, and how compiled loops use its cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import torch


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether bfloat16 runs natively. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return bool(torch.cuda.get_device_capability(device)[0] >= 8)
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def peak_memory_mb(device: torch.device) -> float:
    """Return the most memory so far: allocated on a GPU, or resident in this process on a CPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    try:  # getrusage would also count the process that started this one.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 2**10
    except (OSError, IndexError):
        return 0.0


def shares_of(count: int, work: int) -> list[slice]:
    """Cut items, of so much work each, into a share for each thread that they are worth."""
    threads = max(1, min(torch.get_num_threads(), count * work // 2**18))
    return [slice(count * n // threads, count * (n + 1) // threads) for n in range(threads)]


def in_threads(jobs: Sequence[Callable[[], object]]) -> None:
    """Run jobs that release the GIL side by side, the first of them in this thread."""
    others = [_pool(os.getpid()).submit(job) for job in jobs[1:]]
    try:
        jobs[0]()
    finally:
        for other in others:
            other.result()


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Keep a pool for each process, as a forked one has lost its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count())
