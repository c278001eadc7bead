"""The step from a file's slice to a scan, and what its kinds share."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.data.catalogue import Entry, Kind
from lightning_vrld.data.volume import Array, Volume
from lightning_vrld.physics.scan import Scan
from lightning_vrld.physics.storage import Storage
from lightning_vrld.seeding import derive_seed

T = TypeVar("T")


class Acquisition(ABC, Generic[T]):
    """Simulates a scan from an image, or prepares a measured one."""

    kind: ClassVar[Kind]

    def found(self, roots: Sequence[Path], entries: Sequence[Entry[T]]) -> None:
        """Hear which files were found, and where."""

    def settings(self) -> dict[str, Any]:
        """Return the options that shape a scan, without the seed."""
        assert is_dataclass(self)
        names = {field.name for field in fields(self) if field.compare} - {"seed"}
        return {name: value for name, value in asdict(self).items() if name in names}

    @abstractmethod
    def check(self, volume: Volume[T], index: int) -> int:
        """Do all that can fail quickly, and return a checksum of what the scan is made from."""

    @abstractmethod
    def scan(self, volume: Volume[T], index: int, storage: Storage, version: int) -> Scan:
        """Build the slice record, on the host, with the estimates of this version."""


def checksum(*arrays: Array | Tensor | None) -> int:
    """Sum up arrays' contents, to notice when an input has changed."""
    total = 0
    for array in arrays:
        if array is not None:
            total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total)
    return total


def slice_seed(seed: int, values: Tensor) -> int:
    """Derive a slice's seed from the run's and from the slice's content.

    So each slice has its own noise, yet its result does not depend on its file's name, format or
    scale, on the other slices, or on the rank that takes it. The order of a few interleaved sums
    varies freely between slices, but survives scaling and rounding.
    """
    magnitudes = values.abs().flatten()
    sums = torch.stack([magnitudes[first::13].double().sum() for first in range(13)])
    return derive_seed(seed, *sums.argsort(stable=True).tolist())


def is_white(image: Tensor) -> bool:
    """Say whether neighbouring pixels are all but unrelated, as in no picture of anatomy.

    A few hot pixels can hold most of the variance, so it must be so with the extremes clipped too.
    """
    low, high = np.quantile(image.numpy(), (0.02, 0.98))
    return _unrelated(image) and _unrelated(image.clamp(float(low), float(high)))


def _unrelated(image: Tensor) -> bool:
    centred = image - image.mean()
    return bool((centred[1:] * centred[:-1]).mean() < 0.3 * centred.square().mean())
