"""Turn measured k-space into a scan, estimating all that is needed from the measured points."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.inverse import MIN_SIDE, VERSION, Modality, Scan, Storage
from lightning_vrld.inverse.content import checksum, slice_seed
from lightning_vrld.inverse.grids import centre_crop, centre_of, to_images
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.centring import STILL, Moves, centred
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.folding import side_by_side
from lightning_vrld.mri.imaginary import WithImaginaryPart, WithImaginaryPartV1
from lightning_vrld.mri.inspection import inspect
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.model import MriScan
from lightning_vrld.mri.settings import KspaceSettings
from lightning_vrld.mri.undersampling import (
    Grid,
    root_sum_of_squares,
    to_grid,
    undersample,
)
from lightning_vrld.readers.reader import Reader
from lightning_vrld.readers.slices import KspaceSlice

MAX_VIRTUAL_COILS = 16
"""ESPIRiT's cost grows with the square of the coils, and further ones hold almost only noise."""
TWO_SETS = "the object folds over, so two sets of coil maps were used"
WHITENED = "the coils' noise was whitened, by the edge of k-space"


@dataclass(frozen=True, kw_only=True)
class MeasuredKspace(Modality):
    """Cartesian k-space of one or more coils."""

    reads, baseline, complex_images = "k-space", "Zero-filled", True

    mask: MaskSettings
    kspace: KspaceSettings

    def check(self, reader: Reader[KspaceSlice], index: int) -> int:
        """Read the slice, and see that it has a centre to find coil maps from."""
        raw = reader.read(index)
        moves = self._moves(reader, VERSION)
        grid = self._grid(centred(raw, moves), reader.path)
        if moves != STILL:  # The checksum is of the file as it is, whatever a version makes of it.
            grid = undersample(to_grid(raw, None, self.image_size), self.mask)
        return checksum(raw.values, raw.target, grid.points, self._noise_scan(len(raw.values)))

    def scan(self, reader: Reader[KspaceSlice], index: int, storage: Storage, version: int) -> Scan:
        """Estimate the coil maps, the phase and the noise level."""
        grid = self._grid(centred(reader.read(index), self._moves(reader, version)), reader.path)
        kspace, points = grid.kspace, grid.points
        guess, seed = root_sum_of_squares(kspace), slice_seed(self.seed, kspace)
        scan = partial(
            MriScan, mask=points, guess=guess, seed=seed, crop=grid.crop, target=grid.target
        )
        if not kspace.any():
            return scan(maps=kspace, y=kspace, noise_std=0, flags=("empty",))
        mixes = _principal(kspace, points)
        kspace, assumed = mix(mixes, kspace), grid.assumed
        if (noise := self._measured_noise(grid, mixes)) is None:
            noise = coil_noise.estimate_noise(kspace, points, self.kspace.whiten and version > 1)
            assumed += (WHITENED,) * (noise.mixes is not None)
        width = calibration_width(points, coil_maps.MAX_CALIBRATION)
        if version == 1:
            maps = coil_maps.find_maps_v1(kspace, width)
        else:
            maps = coil_maps.find_maps(kspace, points, noise, self.kspace.map_sets)
        assumed += (TWO_SETS,) * (len(maps) == 2 and not self.kspace.map_sets)
        maps, phase, presence = side_by_side(maps, coil_maps.smooth_phase(kspace, maps, width))
        # The maps are whitened with the data, so the image keeps the input's units.
        kspace, maps, noise_std = noise.whitened(kspace), noise.whitened(maps), noise.std
        if self.kspace.noise_std:
            noise_std = self.kspace.noise_std * grid.noise_gain / grid.unit
        return scan(
            maps=maps * phase,
            phase=phase,
            presence=presence,
            imaginary=WithImaginaryPartV1 if version == 1 else WithImaginaryPart,
            floor=noise_std * _floor(grid, version) * self.kspace.noise_floor,
            keep_measured=version > 1 and self.kspace.noise_floor,
            y=MultiCoil(maps, points).gather(kspace),
            noise_std=noise_std,
            refit_noise=version > 1 and not self.kspace.noise_std,
            unit=grid.unit,
            facts={
                "acceleration": points.numel() / int(points.sum()),
                "noise_std": noise_std * grid.unit / grid.noise_gain,
            },
            flags=("noise_only",) * coil_noise.is_noise_only(kspace, points),
            assumed=assumed,
        )

    def _moves(self, reader: Reader[KspaceSlice], version: int) -> Moves:
        return STILL if self.kspace.as_stored or version == 1 else inspect(reader)

    def _grid(self, raw: KspaceSlice, path: Path) -> Grid:
        crop, shape = self.kspace.crop and tuple(self.kspace.crop), raw.values.shape[1:]
        require(
            not crop or (crop[0] <= shape[0] and crop[1] <= shape[1]),
            f"data.kspace.crop {crop} is larger than the grid {shape} of {path}. Lower it.",
        )
        grid = undersample(to_grid(raw, crop or None, self.image_size), self.mask)
        require(
            min(grid.crop) >= MIN_SIDE,
            f"{path} gives an image of {grid.crop}, under {MIN_SIDE} pixels a side. "
            "Check data.axes and data.image_size.",
        )
        width = calibration_width(grid.points, coil_maps.MIN_CALIBRATION)
        require(
            width == coil_maps.MIN_CALIBRATION or not raw.values.any(),
            f"{path} has {width} fully measured lines at the centre of k-space, but coil maps and "
            f"phase need {coil_maps.MIN_CALIBRATION}. Raise data.mask.centre, or check that "
            "k-space is centred and that data.axes is right.",
        )
        return grid

    def _measured_noise(self, grid: Grid, mixes: Tensor) -> Noise | None:
        """Return the noise of these mixes (virtual, coils) in the noise scan, if there is one."""
        if (samples := self._noise_scan(len(grid.kspace))) is None:
            return None
        samples = mix(mixes.to(torch.complex128), samples) * (grid.noise_gain / grid.unit)
        return Noise.of_covariance(samples @ samples.mH / samples.shape[1])

    def _noise_scan(self, coils: int) -> Tensor | None:
        path = self.kspace.noise_scan
        return coil_noise.read_noise_scan(Path(path).expanduser(), coils) if path else None


def _floor(grid: Grid, version: int) -> float:
    """Return how many times the noise level a full scan's root sum of squares has as its floor."""
    coils = int(grid.kspace.flatten(1).any(1).sum())
    if version == 1:
        return math.sqrt(2 * coils - 2)
    # Of the coils' real and imaginary parts, one lies along the image, and its noise averages out.
    parts = 2.0 * coils - 1
    for axis, side in enumerate(grid.points.shape):  # Padding holds no noise, even in a full scan.
        lines = grid.points.any(1 - axis).nonzero()[:, 0]
        parts *= min(1.0, float(lines[-1] - lines[0] + lines.diff().max()) / side)
    return math.sqrt(parts)


def _principal(kspace: Tensor, points: Tensor) -> Tensor:
    """Return the mixes (virtual, coils) that hold the signal at the centre of k-space."""
    width = calibration_width(points, coil_maps.MAX_CALIBRATION)
    # An energy just under 1 drops coils that are dead or repeated, and no others.
    return principal_coils(centre_of(kspace, (width, width)), 1 - 1e-9)[:MAX_VIRTUAL_COILS]


def complex_image(reader: Reader[KspaceSlice], index: int, size: int | None) -> Tensor:
    """Combine the coils of a fully sampled slice into a complex image (H, W), to train on."""
    grid = to_grid(reader.read(index), None, size)
    require(not grid.undersampled, f"{reader.path} is undersampled. Train on fully sampled scans.")
    if not grid.kspace.any():
        return torch.zeros(grid.crop, dtype=torch.complex64)
    kspace = mix(_principal(grid.kspace, grid.points), grid.kspace)
    noise = coil_noise.estimate_noise(kspace, grid.points, whiten=True)
    maps = coil_maps.find_maps(kspace, grid.points, noise, sets=1)
    return centre_crop((to_images(kspace) * maps[0].conj()).sum(0), grid.crop)
