"""What the device at hand is good at."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import torch

from lightning_vrld.errors import InputError, require

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_SHORT = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether bfloat16 runs natively. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return bool(torch.cuda.get_device_capability(device)[0] >= 8)
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def require_precision(precision: object, training: bool) -> None:
    """Refuse a precision of Lightning's that training, or sampling, cannot run in."""
    known = PRECISIONS + ("bf16-true", "64-true") * training
    fix = "" if training else " Chains are float32. model.runtime.bfloat16 rounds the network."
    require(
        precision is None or _SHORT.get(str(precision), precision) in known,
        f"trainer.precision {precision} is not supported. Choose from {', '.join(known)}.{fix}",
    )


def peak_memory_mb(device: torch.device) -> float:
    """Return the most memory so far: allocated on a GPU, or resident in this process on a CPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    if sys.platform == "win32":
        import psutil

        return float(psutil.Process().memory_info().peak_wset) / 2**20
    if sys.platform == "linux":  # Its getrusage would also count the process that started this one.
        with suppress(OSError, IndexError):
            return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def usable_device(name: str | torch.device | None = None) -> torch.device:
    """Return the device of this name or, unset, a CUDA device if there is one."""
    try:
        return torch.empty(
            0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")
        ).device
    except (RuntimeError, AssertionError) as error:
        reason = str(error).split(". ")[0]
        raise InputError(f"device {name} cannot be used ({reason}). Try device='cpu'.") from error


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Make tensors as float32 on the CPU, whatever defaults the calling program has set."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        # Entering a device slows every call to torch.
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            yield
    finally:
        torch.set_default_dtype(dtype)
