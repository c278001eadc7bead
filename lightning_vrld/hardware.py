"""What the device at hand is good at."""

import torch


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether bfloat16 runs natively. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return bool(torch.cuda.get_device_capability(device)[0] >= 8)
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())
