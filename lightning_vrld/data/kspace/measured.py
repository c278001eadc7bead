"""Turn measured k-space into a scan, estimating all that is needed from the measured points."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from lightning_vrld.data.acquisition import Acquisition, checksum, slice_seed
from lightning_vrld.data.catalogue import Kind
from lightning_vrld.data.discovery import extension
from lightning_vrld.data.kspace import coil_maps, noise
from lightning_vrld.data.kspace.arrays import Bart, ComplexArray
from lightning_vrld.data.kspace.fastmri import FastMriKspace
from lightning_vrld.data.kspace.pattern import calibration_width, central
from lightning_vrld.data.kspace.record import KspaceSlice
from lightning_vrld.data.kspace.undersampling import Grid, root_sum_of_squares, to_grid, undersample
from lightning_vrld.data.masking import MaskSettings
from lightning_vrld.data.volume import Volume
from lightning_vrld.errors import require, require_positive
from lightning_vrld.physics.coils import mix, principal_coils
from lightning_vrld.physics.mri import MultiCoil, to_images
from lightning_vrld.physics.scan import MIN_SIDE, VERSION, Coils, Scan, centre_crop
from lightning_vrld.physics.storage import Storage

MAX_VIRTUAL_COILS = 16
"""ESPIRiT's cost grows with the square of the coils, and further ones hold almost only noise."""

_READERS: dict[str, type[Volume[KspaceSlice]]] = {
    ".h5": FastMriKspace,
    ".hdf5": FastMriKspace,
    ".cfl": Bart,
    ".npy": ComplexArray,
}
KSPACE = Kind(
    "fastMRI .h5, BART .cfl or complex NumPy k-space", lambda p: _READERS.get(extension(p))
)


@dataclass(frozen=True)
class KspaceSettings:
    """What measured k-space files may not say.

    Args:
        noise_scan: A NumPy or BART file of noise samples for each coil, to whiten the data with.
        noise_std: The noise level of each real component. Unset: from the noise scan or the data.
        crop: The [H, W] of the output, cut from the middle. Unset: the header's, or the whole grid.
        noise_floor: Give the image the floor that noise gives a full scan's root sum of squares,
            as fastMRI's targets have. False: the magnitude alone, which is darker where it is dark.
    """

    noise_scan: str | None = None
    noise_std: float | None = None
    crop: list[int] | None = None
    noise_floor: bool = True

    def __post_init__(self) -> None:
        require_positive("data.kspace.", noise_std=self.noise_std)
        require(self.crop is None or len(self.crop) == 2, "data.kspace.crop is [height, width].")


@dataclass(frozen=True)
class MeasuredKspace(Acquisition[KspaceSlice]):
    """Cartesian k-space of one or more coils."""

    kind = KSPACE

    image_size: int | None
    seed: int
    mask: MaskSettings
    kspace: KspaceSettings

    def check(self, volume: Volume[KspaceSlice], index: int) -> int:
        """Read the slice, and see that it has a centre to find coil maps from."""
        raw = volume.read(index)
        grid = self._grid(raw, volume.path)
        return checksum(raw.values, raw.target, grid.points, self._noise_scan(len(raw.values)))

    def scan(self, volume: Volume[KspaceSlice], index: int, storage: Storage, version: int) -> Scan:
        """Estimate the coil maps, the phase and the noise level."""
        grid = self._grid(volume.read(index), volume.path)
        kspace, points = grid.kspace, grid.points
        guess, seed = root_sum_of_squares(kspace), slice_seed(self.seed, kspace)
        if not kspace.any():
            system = Coils(kspace, points)
            return Scan(
                system, kspace, 0, guess, seed, 1, 0, grid.crop, grid.target, {}, ("empty",)
            )
        mixes, kspace, maps, phase = _calibrate(kspace, points, version)
        if (samples := self._noise_scan(len(grid.kspace))) is not None:
            # The maps are whitened with the data, so the image keeps the input's units.
            whiten, level = noise.whitening(mix(mixes.to(torch.complex128), samples))
            kspace, maps = mix(whiten, kspace), mix(whiten, maps)
            noise_std = level * grid.noise_gain / grid.unit
        else:
            noise_std = noise.estimate_variance(kspace, points) ** 0.5
        if self.kspace.noise_std:
            noise_std = self.kspace.noise_std * grid.noise_gain / grid.unit
        # The image accounts for one mix of the coils. The others add their noise alone.
        others = int(grid.kspace.flatten(1).any(1).sum()) - 1
        floor = noise_std * (2 * others) ** 0.5 * self.kspace.noise_floor
        system = Coils(maps * phase, points, real=False, phase=phase, floor=floor)
        facts = {
            "acceleration": points.numel() / int(points.sum()),
            "noise_std": noise_std * grid.unit / grid.noise_gain,
        }
        flags = ("noise_only",) * noise.is_noise_only(kspace, points)
        y = MultiCoil(system.maps, points).gather(kspace)
        scan = Scan(system, y, noise_std, guess, seed, grid.unit, 0, grid.crop, grid.target)
        return replace(scan, facts=facts, flags=flags, assumed=grid.assumed)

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
        return noise.read_noise_scan(Path(path).expanduser(), coils) if path else None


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


def complex_image(volume: Volume[KspaceSlice], index: int, size: int | None) -> Tensor:
    """Combine the coils of a fully sampled slice into a complex image (H, W), to train on."""
    grid = to_grid(volume.read(index), None, size)
    require(not grid.undersampled, f"{volume.path} is undersampled. Train on fully sampled scans.")
    if not grid.kspace.any():
        return torch.zeros(grid.crop, dtype=torch.complex64)
    _, kspace, maps, _ = _calibrate(grid.kspace, grid.points, VERSION)
    return centre_crop((to_images(kspace) * maps.conj()).sum(0), grid.crop)
