"""Turn measured k-space into a scan, estimating all that is needed from the measured points."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from lightning_vrld.errors import require
from lightning_vrld.inverse import MIN_SIDE, VERSION, Modality, Scan, Storage
from lightning_vrld.inverse.content import checksum, slice_seed
from lightning_vrld.inverse.grids import central, centre_crop, to_images
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.imaginary import WithImaginaryPart, WithImaginaryPartV1
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.model import MriScan
from lightning_vrld.mri.settings import KspaceSettings
from lightning_vrld.mri.undersampling import (
    Grid,
    calibration_width,
    root_sum_of_squares,
    to_grid,
    undersample,
)
from lightning_vrld.readers.reader import Reader
from lightning_vrld.readers.slices import KspaceSlice

MAX_VIRTUAL_COILS = 16
"""ESPIRiT's cost grows with the square of the coils, and further ones hold almost only noise."""


@dataclass(frozen=True, kw_only=True)
class MeasuredKspace(Modality):
    """Cartesian k-space of one or more coils."""

    reads, baseline, complex_images = "k-space", "Zero-filled", True

    mask: MaskSettings
    kspace: KspaceSettings

    def check(self, reader: Reader[KspaceSlice], index: int) -> int:
        """Read the slice, and see that it has a centre to find coil maps from."""
        raw = reader.read(index)
        grid = self._grid(raw, reader.path)
        return checksum(raw.values, raw.target, grid.points, self._noise_scan(len(raw.values)))

    def scan(self, reader: Reader[KspaceSlice], index: int, storage: Storage, version: int) -> Scan:
        """Estimate the coil maps, the phase and the noise level."""
        grid = self._grid(reader.read(index), reader.path)
        kspace, points = grid.kspace, grid.points
        guess, seed = root_sum_of_squares(kspace), slice_seed(self.seed, kspace)
        scan = partial(
            MriScan, mask=points, guess=guess, seed=seed, crop=grid.crop, target=grid.target
        )
        if not kspace.any():
            return scan(maps=kspace, y=kspace, noise_std=0, flags=("empty",))
        mixes, kspace, maps, phase = _calibrate(kspace, points, version)
        if (samples := self._noise_scan(len(grid.kspace))) is not None:
            # The maps are whitened with the data, so the image keeps the input's units.
            whiten, level = coil_noise.whitening(mix(mixes.to(torch.complex128), samples))
            kspace, maps = mix(whiten, kspace), mix(whiten, maps)
            noise_std = level * grid.noise_gain / grid.unit
        else:
            noise_std = coil_noise.estimate_variance(kspace, points) ** 0.5
        if self.kspace.noise_std:
            noise_std = self.kspace.noise_std * grid.noise_gain / grid.unit
        # The image accounts for one mix of the coils. The others add their noise alone.
        others = int(grid.kspace.flatten(1).any(1).sum()) - 1
        return scan(
            maps=maps * phase,
            phase=phase,
            imaginary=WithImaginaryPartV1 if version == 1 else WithImaginaryPart,
            floor=noise_std * (2 * others) ** 0.5 * self.kspace.noise_floor,
            y=MultiCoil(maps, points).gather(kspace),
            noise_std=noise_std,
            unit=grid.unit,
            facts={
                "acceleration": points.numel() / int(points.sum()),
                "noise_std": noise_std * grid.unit / grid.noise_gain,
            },
            flags=("noise_only",) * coil_noise.is_noise_only(kspace, points),
            assumed=grid.assumed,
        )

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

    def _noise_scan(self, coils: int) -> Tensor | None:
        path = self.kspace.noise_scan
        return coil_noise.read_noise_scan(Path(path).expanduser(), coils) if path else None


def _calibrate(
    kspace: Tensor, points: Tensor, version: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the mixes to principal coils, and those coils' k-space, maps and smooth phase."""
    width = calibration_width(points, coil_maps.MAX_CALIBRATION)
    centre = kspace[:, central(points.shape[0], width), central(points.shape[1], width)]
    # An energy just under 1 drops coils that are dead or repeated, and no others.
    mixes = principal_coils(centre, 1 - 1e-9)[:MAX_VIRTUAL_COILS]
    kspace = mix(mixes, kspace)
    maps = coil_maps.espirit(kspace, width, version)
    return mixes, kspace, maps, coil_maps.smooth_phase(kspace, maps, width)


def complex_image(reader: Reader[KspaceSlice], index: int, size: int | None) -> Tensor:
    """Combine the coils of a fully sampled slice into a complex image (H, W), to train on."""
    grid = to_grid(reader.read(index), None, size)
    require(not grid.undersampled, f"{reader.path} is undersampled. Train on fully sampled scans.")
    if not grid.kspace.any():
        return torch.zeros(grid.crop, dtype=torch.complex64)
    _, kspace, maps, _ = _calibrate(grid.kspace, grid.points, VERSION)
    return centre_crop((to_images(kspace) * maps.conj()).sum(0), grid.crop)
