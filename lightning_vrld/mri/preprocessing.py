"""Read and check a slice of k-space, and bring it to its grid or its trajectory."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core import MIN_SIDE, Modality
from lightning_vrld.core.scan import checksum
from lightning_vrld.core.slices import KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.io.reader import Reader
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.centring import STILL, Moves, centred
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.given_maps import GivenMaps
from lightning_vrld.mri.inspection import inspect
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.non_cartesian import NonCartesianKspace, require_matching, to_non_cartesian
from lightning_vrld.mri.placing import Placement, place
from lightning_vrld.mri.settings import KspaceSettings
from lightning_vrld.mri.undersampling import Grid, to_grid, undersample
from lightning_vrld.mri.widening import widened

T = TypeVar("T")
KspaceReader = Reader[KspaceSlice | NonCartesianSlice]


@dataclass(frozen=True, kw_only=True)
class KspacePreprocessing(Modality):
    """All that `MeasuredKspace` does before it estimates anything."""

    name, reads, baseline, complex_images = "kspace", "k-space", "Zero-filled", True

    mask: MaskSettings
    kspace: KspaceSettings
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, compare=False)

    def baseline_of(self, reader: KspaceReader) -> str:
        """Name the first guess."""
        return "Gridded" if reader.header.non_cartesian else self.baseline

    def uncropped(self, reader: KspaceReader, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Undo `data.kspace.crop`."""
        if not self.kspace.crop:
            return shape
        if isinstance(raw := reader.read(0), NonCartesianSlice):
            return self._non_cartesian(reader, raw).trajectory.shape
        return tuple(np.multiply(shape, raw.crop or raw.values.shape[1:]) / self.kspace.crop)

    def check(self, reader: KspaceReader, index: int) -> int:
        """Read the slice, and see that it has a centre to find coil maps from."""
        raw = reader.read(index)
        noise = self._noise_scan(len(raw.values))
        if isinstance(raw, NonCartesianSlice):
            non_cartesian = self._non_cartesian(reader, raw)
            maps = self._maps(reader, index, raw, non_cartesian)
            self._moves(reader)
            if not self.kspace.as_stored:
                require_matching(non_cartesian, reader.path)
            return checksum(raw.values, non_cartesian.trajectory.positions, noise, raw.noise, maps)
        moves = self._moves(reader)
        grid = self._grid(centred(raw, moves), reader.path)
        maps = self._maps(reader, index, raw, grid)
        if moves != STILL:  # The checksum is of the file as it is.
            grid = undersample(to_grid(raw, None, self.image_size), self.mask)
        return checksum(raw.values, raw.target, grid.points, noise, raw.noise, raw.reference, maps)

    def _prepared(
        self, reader: KspaceReader, raw: KspaceSlice | NonCartesianSlice
    ) -> Grid | NonCartesianKspace:
        if isinstance(raw, NonCartesianSlice):
            return self._non_cartesian(reader, raw)
        return self._grid(centred(raw, self._moves(reader)), reader.path)

    def _moves(self, reader: KspaceReader) -> Moves:
        return STILL if self.kspace.as_stored else inspect(reader)

    def _grid(self, raw: KspaceSlice, path: Path) -> Grid:
        crop = self._crop(raw.values.shape[1:], path)
        grid = undersample(to_grid(raw, crop, self.image_size), self.mask)
        require(
            min(grid.crop) >= MIN_SIDE,
            f"{path} gives an image of {grid.crop}, under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        width = calibration_width(grid.calibration_points, coil_maps.MIN_CALIBRATION)
        require(
            width == coil_maps.MIN_CALIBRATION or self._has_maps or not raw.values.any(),
            f"{path} has {width} fully measured lines at the centre of k-space, but coil maps and "
            f"phase need {coil_maps.MIN_CALIBRATION}. Give data.kspace.maps, raise "
            "data.mask.centre, or check that k-space is centred and that data.axes is right.",
        )
        return grid

    def _non_cartesian(self, reader: KspaceReader, raw: NonCartesianSlice) -> NonCartesianKspace:
        placement = self._once(("placement", reader), lambda: self._placement(reader))
        non_cartesian = to_non_cartesian(raw, placement, self.mask, reader.path)
        return replace(
            non_cartesian, crop=self._crop(non_cartesian.crop, reader.path) or non_cartesian.crop
        )

    def _placement(self, reader: KspaceReader) -> Placement:
        """Place the middle slice. Where nothing gives the image's size, it is the object's."""
        raw = reader.read(reader.header.slices // 2)
        assert isinstance(raw, NonCartesianSlice)
        size = self.image_size or (max(self._given_maps(reader).shape) if self._has_maps else None)
        placement = place(raw, size, reader.path)
        if not placement.guessed:
            return placement
        non_cartesian = to_non_cartesian(raw, placement, MaskSettings("none"), reader.path)
        placement = place(raw, max(widened(non_cartesian).trajectory.shape), reader.path)
        words = "the image's size was chosen from the data, and data.image_size sets another"
        return replace(placement, assumed=(*placement.assumed, words))

    def _crop(self, shape: tuple[int, ...], path: Path) -> tuple[int, ...] | None:
        crop = tuple(self.kspace.crop) if self.kspace.crop else None
        require(
            not crop or (crop[0] <= shape[0] and crop[1] <= shape[1]),
            f"data.kspace.crop {crop} is larger than the grid {shape} of {path}. Lower it.",
        )
        return crop

    def _noise_scan(self, coils: int) -> Tensor | None:
        path = self.kspace.noise_scan
        source = Path(path).expanduser() if path else self.arrays.get("noise_scan")
        return None if source is None else coil_noise.read_noise_scan(source, coils)

    @property
    def _has_maps(self) -> bool:
        return bool(self.kspace.maps) or "maps" in self.arrays

    def _given_maps(self, reader: KspaceReader) -> GivenMaps:
        source = self.kspace.maps or self.arrays["maps"]
        return self._once(("maps", reader), lambda: GivenMaps(source, reader))

    def _maps(
        self,
        reader: KspaceReader,
        index: int,
        raw: KspaceSlice | NonCartesianSlice,
        data: Grid | NonCartesianKspace,
    ) -> Tensor | None:
        """Return the user's coil maps (sets, coils, H, W) on a slice's grid, if there are any."""
        if not self._has_maps:
            return None
        given = self._given_maps(reader)
        if isinstance(data, NonCartesianKspace):
            is_alike = np.ptp(np.divide(given.shape, grid := data.trajectory.shape)) < 0.02
            stored = field = given.shape if is_alike else grid
        else:
            assert isinstance(raw, KspaceSlice)
            require(
                not any(move.alternate or any(move.padding) for move in self._moves(reader)),
                f"{reader.path} is not centred, so data.kspace.maps may not lie on its image. "
                "Centre both, or set data.kspace.as_stored true.",
            )
            stored, grid = raw.values.shape[1:], tuple(data.points.shape)
            field = self._field(reader, raw)
        maps = given.on_grid(index, stored, field, grid)[: self.kspace.map_sets]
        require(
            maps.any() or not data.kspace.any() or reader.header.slices > 1,
            "data.kspace.maps is all zeros. Give the coils' sensitivities, or leave it unset.",
        )
        return maps

    def _field(self, reader: KspaceReader, raw: KspaceSlice) -> tuple[int, ...]:
        """Return the (H, W), in stored pixels, that is left once oversampling is cut away."""
        return tuple(to_grid(raw, self._crop(raw.values.shape[1:], reader.path), None).points.shape)

    def _ramp(self, reader: KspaceReader, raw: KspaceSlice, grid: Grid) -> Tensor:
        """Return the phase (H, W), of modulus one, that centring the echo took from the image."""
        axes = (
            self._moves(reader),
            raw.values.shape[1:],
            self._field(reader, raw),
            grid.points.shape,
        )
        rows, columns = (
            (torch.arange(side) - side // 2) * (move.roll * field / side / stored)
            for move, stored, field, side in zip(*axes, strict=True)
        )
        return torch.exp(-2j * torch.pi * (rows[:, None] + columns))

    def _once(self, key: tuple[Hashable, ...], find: Callable[[], T]) -> T:
        """Remember the latest answer of each kind, as a file's slices come one after another."""
        if self._known.get(key[0], (None,))[0] != key:
            self._known[key[0]] = key, find()
        known: T = self._known[key[0]][1]
        return known
