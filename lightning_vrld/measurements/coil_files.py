"""What the user gives beside k-space, as a file or as an array: coil maps and a noise scan."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core.grids import centre_crop
from lightning_vrld.core.slices import MAX_VALUES, Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.arrays import InMemory
from lightning_vrld.io.bart import COIL_DIMENSION, Bart, named_file, open_cfl
from lightning_vrld.io.formats import open_files
from lightning_vrld.io.npy import open_npy
from lightning_vrld.io.reader import Reader
from lightning_vrld.mri.coil_maps import resampled
from lightning_vrld.system.files import naming_faults

OPTION = "data.kspace.maps"


class GivenMaps:
    """Maps for each slice of a scan, or the same for all, in any format that k-space can have.

    Args:
        source: A file or an array. Only BART's files can hold two sets, in their fifth dimension.
        scan: The k-space, whose axes the maps may share.
    """

    def __init__(self, source: str | Array, scan: Reader[Any]) -> None:
        self.reader = _open(source, None if scan.header.non_cartesian else scan.axes)
        (coils, *shape), count = self.reader.header.shape, self.reader.header.slices
        self.shape, slices = tuple(shape), scan.header.slices
        path = self.reader.path
        self.sets = 2 if isinstance(self.reader, Bart) and open_cfl(path).shape[4:5] == (2,) else 1
        require(
            coils == scan.header.shape[0]
            and count in (self.sets, self.sets * slices)
            and not self.reader.header.depth,
            f"{OPTION} has (slices, coils) of {(count // self.sets, coils)}, but {scan.path} has "
            f"{(slices, scan.header.shape[0])}. Give (coils, H, W), or (slices, coils, H, W).",
        )

    def of_slice(self, index: int) -> Tensor:
        """Return the maps (sets, coils, H, W) as they are stored."""
        first = index * self.sets % self.reader.header.slices
        sets = [self.reader.read(first + number).measured() for number in range(self.sets)]
        return torch.from_numpy(np.stack(sets if sets[-1].any() else sets[:1]))

    def on_grid(
        self, index: int, stored: tuple[int, ...], field: tuple[int, ...], grid: tuple[int, ...]
    ) -> Tensor:
        """Cut maps of the `stored` k-space's (H, W) to the `field` that is kept, on this `grid`."""
        require(
            self.shape in (stored, field, grid),
            f"{OPTION} has images of shape {self.shape}, but the k-space has {stored}. Give maps "
            "on the grid of the k-space.",
        )
        maps = self.of_slice(index)
        maps = centre_crop(maps, field) if self.shape == stored else maps
        return maps if maps.shape[2:] == grid else torch.stack([resampled(m, grid) for m in maps])


def read_noise_scan(source: Path | Array, coils: int) -> Tensor:
    """Take noise samples (coils, samples) from an array, or a NumPy or BART file, in any order."""
    if isinstance(source, Path):
        name = f"data.kspace.noise_scan {source}"
        is_bart = source.suffix.lower() in (".cfl", ".hdr", "")
        with naming_faults(source):
            samples = (
                np.moveaxis(open_cfl(source), COIL_DIMENSION, 0) if is_bart else open_npy(source)
            )
    else:
        name, samples = "data.kspace.noise_scan", source
    if samples.ndim and samples.shape[-1] == coils != samples.shape[0]:
        samples = np.moveaxis(samples, -1, 0)
    require(
        samples.shape[:1] == (coils,) and 2 * coils**2 <= samples.size <= MAX_VALUES,
        f"{name} has shape {samples.shape}, but the data need ({coils}, samples) with at least "
        f"{2 * coils} samples.",
    )
    noise = torch.from_numpy(np.array(samples, dtype=np.complex128).reshape(coils, -1))
    require(
        noise.isfinite().all() and torch.linalg.matrix_rank(noise) == coils,
        f"{name} has NaN, or a coil with no noise of its own. Replace it.",
    )
    return noise


def _open(source: str | Array, axes: str | None) -> Reader[Any]:
    def opened(axes: str | None) -> Reader[Any]:
        if not isinstance(source, str):
            return InMemory(source.astype(np.complex64), OPTION, "k-space", axes)
        path = named_file(source)
        require(path.is_file(), f"{OPTION}: {source} is no file. Check the spelling.")
        return open_files([path], "k-space", axes)[0]

    if axes:
        with suppress(InputError):  # One set for all slices lacks their axis.
            return opened(axes)
        with suppress(InputError):
            return opened(axes.replace("s", ""))
    return opened(None)
