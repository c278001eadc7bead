"""The `data.mask` option: a pattern that is drawn, or read from a file."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.data.axes import open_npy
from lightning_vrld.data.volume import naming_faults
from lightning_vrld.errors import require
from lightning_vrld.physics.masks import Mask


@dataclass(frozen=True)
class MaskSettings(Mask):
    """An undersampling pattern.

    Args:
        file: A NumPy array (W,) or (..., H, W) that is non-zero where k-space is measured. It
            replaces the drawn pattern.
    """

    file: str | None = None

    @property
    def undersamples(self) -> bool:
        """Whether any pattern is asked for."""
        return self.file is not None or (self.kind != "none" and self.acceleration > 1)

    def pattern(self, shape: tuple[int, ...]) -> Tensor:
        """Return the measured points, as booleans (H, W)."""
        return _drawn(self, tuple(shape)) if self.file is None else _read(Path(self.file), shape)


@lru_cache(maxsize=16)
def _drawn(mask: Mask, shape: tuple[int, ...]) -> Tensor:
    return mask.draw(shape)


def _read(path: Path, shape: tuple[int, ...]) -> Tensor:
    with naming_faults(path):
        stored = np.atleast_2d(open_npy(path.expanduser()))
    require(
        stored.shape[-1] == shape[1] and stored.shape[-2] in (1, shape[0]),
        f"data.mask.file {path} has shape {stored.shape}, but k-space has {tuple(shape)}.",
    )
    measured = torch.from_numpy((stored != 0).reshape(-1, *stored.shape[-2:]).any(0))
    require(
        measured.any(), f"data.mask.file {path} marks 0 of {measured.numel()} points as measured."
    )
    return measured.expand(shape).clone()
