"""What the device at hand is good at."""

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
