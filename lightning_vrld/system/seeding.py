"""Independent random streams, each named by a few integers."""

import numpy as np
import torch


def derive_seed(*keys: int) -> int:
    """Mix integers into one seed. Any change to the keys gives an unrelated stream."""
    # The length goes in too, because SeedSequence treats trailing zeros as absent.
    entropy = [len(keys), *(key % 2**64 for key in keys)]
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0] >> np.uint64(1))


def generator(*keys: int, device: torch.device | str = "cpu") -> torch.Generator:
    """Return the torch generator that the keys name."""
    # The meta device has no generator of its own and accepts the host's.
    home = "cpu" if torch.device(device).type == "meta" else device
    return torch.Generator(home).manual_seed(derive_seed(*keys))
