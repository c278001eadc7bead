"""Where coil maps and measurements are kept while chains run."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Storage:
    """The memory of a device or, if `folder` is set, nameless files mapped from that folder."""

    device: torch.device
    folder: Path | None = None

    def empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Make room for a tensor."""
        if self.folder is None:
            return torch.empty(shape, dtype=dtype, device=self.device)
        self.folder.mkdir(parents=True, exist_ok=True)
        size = math.prod(shape) * dtype.itemsize
        with tempfile.TemporaryFile(dir=self.folder) as file:
            # Really writing the file turns a full disk into an error here, not a crash later.
            for start in range(0, size, 2**20):
                file.write(bytes(min(2**20, size - start)))
            file.flush()
            mapped = np.memmap(file, np.uint8, "r+", shape=(size,))
        return torch.from_numpy(mapped).view(dtype).view(shape)

    def keep(self, tensor: Tensor) -> Tensor:
        """Move a tensor here, unless it already is."""
        if self.folder is None:
            return tensor.to(self.device)
        # Only memory that torch allocated itself can be resized.
        mapped = not tensor.untyped_storage().resizable()
        return tensor if mapped else self.empty(tensor.shape, tensor.dtype).copy_(tensor)

    @property
    def host(self) -> "Storage":
        """The same folder, or else the host's memory: where data are first put together."""
        return Storage(torch.device("cpu"), self.folder)


HOST = Storage(torch.device("cpu"))
