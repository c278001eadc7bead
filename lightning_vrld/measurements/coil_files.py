"""What the user gives beside k-space, as a file or as an array: coil maps and a noise scan."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core.grids import centre_crop
from lightning_vrld.core.slices import MAX_VALUES, Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.arrays import InMemory
from lightning_vrld.io.axes import is_pairs
from lightning_vrld.io.bart import COIL_DIMENSION, coil_map_sets, named_file, open_cfl
from lightning_vrld.io.formats import open_files
from lightning_vrld.io.npy import open_npy
from lightning_vrld.io.reader import Header, Reader
from lightning_vrld.mri.coil_maps import resampled
from lightning_vrld.system.files import naming_faults

OPTION = "data.kspace.maps"
Sets = list[Reader[Any]]
"""A reader for each set of maps."""


class GivenMaps:
    """Maps for each slice of a scan, or the same for all, in any format that k-space can have.

    Args:
        source: A file or an array. Only BART's files can hold two sets, in their fifth dimension.
        scan: The k-space, whose axes the maps may share.
    """

    def __init__(self, source: str | Array, scan: Reader[Any]) -> None:
        header = scan.header

        def fits(maps: Header) -> bool:
            counts = (1, header.depth, header.slices)
            return maps.shape[0] == header.shape[0] and maps.slices in counts

        def rank(sets: Sets) -> tuple[bool, bool]:
            return fits(sets[0].header), sets[0].header.shape == header.shape

        self.sets = max(_readings(source, "" if header.non_cartesian else scan.letters), key=rank)
        found = self.sets[0].header
        require(
            fits(found),
            f"{OPTION} has (slices, coils) of {(found.slices, found.shape[0])}, but {scan.path} "
            f"has {(header.slices, header.shape[0])}. Give maps with the axes of the k-space, or "
            "as (coils, H, W) or (slices, coils, H, W).",
        )
        self.shape = found.shape[1:]

    def of_slice(self, index: int) -> Tensor:
        """Return the maps (sets, coils, H, W) as they are stored."""
        sets = [reader.read(index % reader.header.slices).measured() for reader in self.sets]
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


def _readings(source: str | Array, letters: str) -> list[Sets]:
    """Open the maps in every order that they may have, first in that of the scan's axes."""
    # Maps are images, so the axis of a 3-D scan that becomes its slices is their slices already.
    letters = letters.replace("s", "").replace("k", "s") if "k" in letters else letters
    opened, usual = _opener(source)
    readings = []
    for axes in dict.fromkeys((letters, letters.replace("s", ""), usual, "schw", "chw")):
        with suppress(InputError):
            readings.append(opened(axes or None))
    return readings or [opened(usual or None)]  # This raises the fault of the usual order.


def _opener(source: str | Array) -> tuple[Callable[[str | None], Sets], str]:
    """Return what opens the maps under some axes, and the axes that their format lays down."""
    if not isinstance(source, str):
        is_paired = is_pairs(source) and source.ndim > 3
        return partial(_in_memory, [source if is_paired else source.astype(np.complex64)]), ""
    path = named_file(source)
    require(path.is_file(), f"{OPTION}: {source} is no file. Check the spelling.")
    if path.suffix.lower() != ".cfl":
        return lambda axes: open_files([path], "k-space", axes)[:1], ""
    with naming_faults(path):
        arrays, usual = coil_map_sets(path)
    return partial(_in_memory, arrays), usual


def _in_memory(arrays: list[Array], axes: str | None) -> Sets:
    return [InMemory(array, OPTION, "k-space", axes) for array in arrays]
