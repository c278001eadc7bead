"""Measured k-space: read a slice, check it, and bring it to its grid or its trajectory."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.config import DataOptions, MaskSettings
from lightning_vrld.config.keywords import naming_keywords
from lightning_vrld.core import MIN_SIDE, Scan, Storage
from lightning_vrld.core.scan import checksum
from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice, latest
from lightning_vrld.errors import require
from lightning_vrld.io.arrays import InMemory
from lightning_vrld.io.axes import is_pairs
from lightning_vrld.io.discovery import TrajectoryFile
from lightning_vrld.measurements.coil_files import GivenMaps, read_noise_scan
from lightning_vrld.measurements.measured import Data, Measured, numbers
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.calibration import NoiseSources, calibrated
from lightning_vrld.mri.centring import STILL, Moves, centred, summed_power
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.encoding import repeat
from lightning_vrld.mri.inspection import checked_moves
from lightning_vrld.mri.model import CoilScan
from lightning_vrld.mri.non_cartesian import (
    NonCartesianKspace,
    require_matching,
    require_one_each,
    to_non_cartesian,
)
from lightning_vrld.mri.placing import Placement, place
from lightning_vrld.mri.spikes import despiked_grid, despiked_readouts
from lightning_vrld.mri.timing import TIMING, retimed
from lightning_vrld.mri.undersampling import Grid, to_grid, undersample
from lightning_vrld.mri.widening import widened

VOLUME_SLICES = 7
"""So many slices of a 3-D scan, and its strongest, give all of it its scale and its noise."""


class KSpace(Measured):
    """Measured k-space.

    Args:
        kspace: Complex and centred (coils, H, W) or (slices, coils, H, W), and zero where it was
            not measured. Along a trajectory it is (coils, readouts, samples).
        axes: A letter for each axis, if they are in another order: `s` slices, `c` coils, `h` and
            `w` the image's axes, and `k` the fully sampled axis of a 3-D scan.
        options: `image_size`, `mask`, `voxel_size`, and the fields of `KspaceSettings`. Of those,
            `maps`, `trajectory` and `noise_scan` may be arrays.
    """

    name, reads, complex_images = "kspace", "k-space", True
    shaped_by = ("image_size", "mask", "kspace")
    array_options = ("maps", "noise_scan", "trajectory")

    def __init__(self, kspace: Data, *, axes: str | None = None, **options: Any) -> None:
        with naming_keywords():
            values = numbers(kspace, "kspace")
            require(
                values.dtype.kind == "c" or is_pairs(values),
                "kspace is real. Give complex numbers, or their two parts in a last axis of 2.",
            )
            self.options, self.arrays = self._sorted(options)
            trajectory = None
            if "trajectory" in self.arrays:
                trajectory = TrajectoryFile(Path("array"), array=self.arrays["trajectory"])
            elif self.options.kspace.trajectory:
                trajectory = TrajectoryFile.named(self.options.kspace.trajectory)
            self.reader = InMemory(values, "kspace", "k-space", axes, trajectory)

    @classmethod
    def keywords(cls) -> set[str]:
        """Add the one that the command lacks."""
        return super().keywords() | {"voxel_size"}

    @classmethod
    def _sorted(cls, keywords: dict[str, Any], **data: Any) -> tuple[DataOptions, dict[str, Array]]:
        require(
            isinstance(keywords.get("mask"), MaskSettings | None),
            "mask undersamples a full scan, as MaskSettings('equispaced', 4) does. To mark what "
            "was measured, multiply the k-space by your mask.",
        )
        given = keywords.pop("voxel_size", None)
        options, arrays = super()._sorted(keywords, **data)
        if given is not None:
            sizes = arrays["voxel_size"] = numbers(given, "voxel_size").astype(float).ravel()
            require(
                len(sizes) in (2, 3) and (sizes > 0).all(),
                f"voxel_size is {given}. Give millimetres as (H, W) or (slices, H, W).",
            )
        return options, arrays

    @property
    def baseline(self) -> str:
        """What the first guess is called."""
        return "Gridded" if self.reader.header.non_cartesian else "Zero-filled"

    def voxel_size(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Lay the sizes that were given over the file's."""
        given = np.ravel(self.arrays.get("voxel_size", ())).tolist()
        return (*super().voxel_size(shape)[: 3 - len(given)], *given)

    def uncropped(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Undo `data.kspace.crop`."""
        if not self.options.kspace.crop:
            return shape
        if isinstance(raw := self.reader.read(0), NonCartesianSlice):
            return self._non_cartesian(raw).trajectory.shape
        return tuple(
            np.multiply(shape, raw.crop or raw.values.shape[1:]) / self.options.kspace.crop
        )

    def check(self, index: int) -> int:
        """Read the slice, and see that it has a centre to find coil maps from."""
        raw = self.reader.read(index)
        noise, moves = self._noise_scan(len(raw.values)), self._moves
        if isinstance(raw, NonCartesianSlice):
            non_cartesian = self._non_cartesian(raw)
            maps = self._maps(index, raw, non_cartesian)
            if not self.options.kspace.as_stored:
                require_matching(non_cartesian, self.reader.path)
            return checksum(raw.values, non_cartesian.trajectory.positions, noise, raw.noise, maps)
        grid = self._grid(centred(raw, moves))
        maps = self._maps(index, raw, grid)
        if moves != STILL:  # The checksum is of the file as it is.
            grid = undersample(to_grid(raw, None, self.options.image_size), self.options.mask)
        return checksum(raw.values, raw.target, grid.points, noise, raw.noise, raw.reference, maps)

    def scan(self, index: int, storage: Storage) -> Scan:
        """Estimate the coil maps, the phase and the noise level."""
        if not (depth := self.reader.header.depth):
            return self._calibrated(index)
        # A scale and a noise floor for each slice could show as stripes across them.
        covariance, images = self._calibrate_volume(index - index % depth)
        scan = self._calibrated(index, covariance)
        return replace(scan, scale_by=images / scan.unit, steady_floor=True)

    def _calibrated(self, index: int, covariance: Tensor | None = None) -> CoilScan:
        raw = self.reader.read(index)
        data = self._prepared(raw)
        maps = self._maps(index, raw, data)
        noise = NoiseSources(self._noise_scan(len(raw.values)), raw.noise, covariance)
        scan = calibrated(data, maps, noise, self.options.kspace, self.options.seed)
        if maps is None or scan.phase is None or not isinstance(data, Grid):
            return scan
        return replace(scan, phase=scan.phase * repeat(self._ramp(raw, data), scan.phase.shape))

    @latest
    def _calibrate_volume(self, first: int) -> tuple[Tensor | None, Tensor]:
        """Return a volume's noise covariance, and some of its images, in the input's units."""
        depth = self.reader.header.depth
        energies = [summed_power(self.reader.read(first + n).values).sum() for n in range(depth)]
        offsets = np.union1d(
            (np.arange(VOLUME_SLICES) + 0.5) * depth // VOLUME_SLICES, np.argmax(energies)
        )
        covariances, images = [], []
        for index in (first + int(offset) for offset in offsets):
            data = self._prepared(self.reader.read(index))
            if data.kspace.any():
                noise = coil_noise.estimate_noise(
                    data.kspace, data.coverage, self.options.kspace.whiten
                )
                covariance = noise.covariance(len(data.kspace))
                covariances.append(covariance * (data.unit / data.noise_gain) ** 2)
            scan = self._calibrated(index)
            images.append(scan.output(scan.guess if scan.scale_by is None else scan.scale_by))
        # Signal only adds to an estimate, but a receiver's filter takes from the outermost slices.
        covariances.sort(key=lambda covariance: float(covariance.trace().real))
        return covariances[len(covariances) // 4] if covariances else None, torch.cat(images)

    def _prepared(self, raw: KspaceSlice | NonCartesianSlice) -> Grid | NonCartesianKspace:
        """Centre a slice, and take its spikes out."""
        spikes = self.options.kspace.spikes
        if isinstance(raw, KspaceSlice):
            return self._grid(despiked_grid(centred(raw, self._moves), spikes))
        return self._non_cartesian(despiked_readouts(raw, self._placement.scale, spikes))

    @cached_property
    def _moves(self) -> Moves:
        """What centres the k-space: the same for all slices, so that they line up."""
        reader = self.reader
        if self.options.kspace.as_stored:
            return STILL
        depth = reader.header.depth
        return checked_moves(
            reader.read,
            depth or reader.header.slices,
            reader.path,
            is_bare=not reader.knows_axes,
            is_volume=bool(depth),
            has_axes=bool(reader.axes),
        )

    def _grid(self, raw: KspaceSlice) -> Grid:
        path, crop = self.reader.path, self._crop(raw.values.shape[1:])
        for name in TIMING:
            fix = f"data.kspace.{name} needs a trajectory, which {path} lacks. Leave it unset."
            require(not getattr(self.options.kspace, name), fix)
        grid = undersample(to_grid(raw, crop, self.options.image_size), self.options.mask)
        require(
            min(grid.crop) >= MIN_SIDE,
            f"{path} gives an image of {grid.crop}, under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        width = calibration_width(grid.calibration_points, coil_maps.MIN_CALIBRATION)
        require(
            width == coil_maps.MIN_CALIBRATION or self._given_maps or not raw.values.any(),
            f"{path} has {width} fully measured lines at the centre of k-space, but coil maps and "
            f"phase need {coil_maps.MIN_CALIBRATION}. Give data.kspace.maps, raise "
            "data.mask.centre, or check that k-space is centred and that data.axes is right.",
        )
        return grid

    def _non_cartesian(self, raw: NonCartesianSlice) -> NonCartesianKspace:
        non_cartesian = to_non_cartesian(raw, self._placement, self.options.mask, self.reader.path)
        require_one_each(non_cartesian, self.options.kspace)
        return replace(non_cartesian, crop=self._crop(non_cartesian.crop) or non_cartesian.crop)

    @cached_property
    def _placement(self) -> Placement:
        """Place the middle slice. Where nothing gives the image's size, it is the object's."""
        raw = self.reader.read(self.reader.header.slices // 2)
        assert isinstance(raw, NonCartesianSlice)
        size, maps = self.options.image_size, self._given_maps
        if maps:
            return place(raw, size or max(maps.shape), self.reader.path, maps.shape)
        placement = place(raw, size, self.reader.path)
        if not placement.guessed:
            return placement
        raw = despiked_readouts(raw, placement.scale, self.options.kspace.spikes)
        # Any gains that are given are those of the mask's readouts alone.
        gains: Literal[0] | None = 0 if self.options.kspace.readout_gains == 0 else None
        non_cartesian = to_non_cartesian(raw, placement, MaskSettings("none"), self.reader.path)
        non_cartesian = retimed(non_cartesian, replace(self.options.kspace, readout_gains=gains))
        placement = place(raw, max(widened(non_cartesian).trajectory.shape), self.reader.path)
        words = "the image's size was chosen from the data, and data.image_size sets another"
        return replace(placement, assumed=(*placement.assumed, words))

    def _crop(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        crop = tuple(self.options.kspace.crop) if self.options.kspace.crop else None
        require(
            not crop or (crop[0] <= shape[0] and crop[1] <= shape[1]),
            f"data.kspace.crop {crop} is larger than the grid {shape} of {self.reader.path}. "
            "Lower it.",
        )
        return crop

    def _noise_scan(self, coils: int) -> Tensor | None:
        path = self.options.kspace.noise_scan
        source = Path(path).expanduser() if path else self.arrays.get("noise_scan")
        return None if source is None else read_noise_scan(source, coils)

    @cached_property
    def _given_maps(self) -> GivenMaps | None:
        source = self.options.kspace.maps or self.arrays.get("maps")
        return None if source is None else GivenMaps(source, self.reader)

    def _maps(
        self,
        index: int,
        raw: KspaceSlice | NonCartesianSlice,
        data: Grid | NonCartesianKspace,
    ) -> Tensor | None:
        """Return the user's coil maps (sets, coils, H, W) on a slice's grid, if there are any."""
        if not (given := self._given_maps):
            return None
        if isinstance(data, NonCartesianKspace):
            is_alike = np.ptp(np.divide(given.shape, grid := data.trajectory.shape)) < 0.02
            stored = field = given.shape if is_alike else grid
        else:
            assert isinstance(raw, KspaceSlice)
            require(
                not any(move.alternate or any(move.padding) for move in self._moves),
                f"{self.reader.path} is not centred, so data.kspace.maps may not lie on its image. "
                "Centre both, or set data.kspace.as_stored true.",
            )
            stored, grid = raw.values.shape[1:], tuple(data.points.shape)
            field = self._field(raw)
        maps = given.on_grid(index, stored, field, grid)[: self.options.kspace.map_sets]
        require(
            maps.any() or not data.kspace.any() or self.reader.header.slices > 1,
            "data.kspace.maps is all zeros. Give the coils' sensitivities, or leave it unset.",
        )
        return maps

    def _field(self, raw: KspaceSlice) -> tuple[int, ...]:
        """Return the (H, W), in stored pixels, that is left once oversampling is cut away."""
        return tuple(to_grid(raw, self._crop(raw.values.shape[1:]), None).points.shape)

    def _ramp(self, raw: KspaceSlice, grid: Grid) -> Tensor:
        """Return the phase (H, W), of modulus one, that centring the echo took from the image."""
        axes = (self._moves, raw.values.shape[1:], self._field(raw), grid.points.shape)
        rows, columns = (
            (torch.arange(side) - side // 2) * (move.echo_shift(stored) * field / side / stored)
            for move, stored, field, side in zip(*axes, strict=True)
        )
        return torch.exp(-2j * torch.pi * (rows[:, None] + columns))
