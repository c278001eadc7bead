"""Turn measured k-space into a scan, estimating all that is needed from the measured points."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.errors import InputError, require
from lightning_vrld.inverse import MIN_SIDE, VERSION, Modality, Scan, Storage
from lightning_vrld.inverse.content import checksum, slice_seed
from lightning_vrld.inverse.grids import centre_crop, to_images
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.calibration import cartesian_scan, scattered_scan
from lightning_vrld.mri.centring import STILL, Moves, centred
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.imaginary import WithImaginaryPart, WithImaginaryPartV1
from lightning_vrld.mri.inspection import inspect
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.model import CoilScan, MriScan
from lightning_vrld.mri.placing import Placement, place
from lightning_vrld.mri.scattered import Scatter, require_matching, to_scatter, widened
from lightning_vrld.mri.settings import KspaceSettings
from lightning_vrld.mri.undersampling import Grid, to_grid, undersample
from lightning_vrld.readers.reader import Array, Reader
from lightning_vrld.readers.slices import KspaceSlice, ScatteredSlice

T = TypeVar("T")
KspaceReader = Reader[KspaceSlice | ScatteredSlice]

MAX_VIRTUAL_COILS = 16
"""ESPIRiT's cost grows with the square of the coils, and further ones hold almost only noise."""
SURVEYED = 7
"""So many slices of a 3-D scan give all of it its scale and its noise."""
TWO_SETS = "the object folds over, so two sets of coil maps were used"
WHITENED = "the coils' noise was whitened, by the edge of k-space"
REFERENCE = "the coil maps are from reference lines that are not part of this image"


@dataclass(frozen=True, kw_only=True)
class MeasuredKspace(Modality):
    """K-space of one or more coils, on a grid or along a trajectory."""

    reads, baseline, complex_images = "k-space", "Zero-filled", True

    mask: MaskSettings
    kspace: KspaceSettings
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, compare=False)

    def baseline_of(self, reader: KspaceReader) -> str:
        """Name the first guess."""
        return "Gridded" if reader.header.scattered else self.baseline

    def uncropped(self, reader: KspaceReader, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Undo `data.kspace.crop`."""
        if not self.kspace.crop:
            return shape
        if isinstance(raw := reader.read(0), ScatteredSlice):
            return self._scatter(reader, raw).trajectory.shape
        return tuple(np.multiply(shape, raw.crop or raw.values.shape[1:]) / self.kspace.crop)

    def check(self, reader: KspaceReader, index: int) -> int:
        """Read the slice, and see that it has a centre to find coil maps from."""
        raw = reader.read(index)
        noise = self._noise_scan(len(raw.values))
        if isinstance(raw, ScatteredSlice):
            scatter = self._scatter(reader, raw)
            self._moves(reader, VERSION)
            if not self.kspace.as_stored:
                require_matching(scatter, reader.path)
            return checksum(raw.values, scatter.trajectory.positions, noise, raw.noise)
        moves = self._moves(reader, VERSION)
        grid = self._grid(centred(raw, moves), reader.path)
        if moves != STILL:  # The checksum is of the file as it is, whatever a version makes of it.
            grid = undersample(to_grid(raw, None, self.image_size), self.mask)
        return checksum(raw.values, raw.target, grid.points, noise, raw.noise, raw.reference)

    def scan(self, reader: KspaceReader, index: int, storage: Storage, version: int) -> Scan:
        """Estimate the coil maps, the phase and the noise level."""
        if not (depth := reader.header.depth):
            return self._scan(reader, index, version)
        # Slices that each had a scale and a noise floor of their own would stripe the volume.
        first = index - index % depth
        covariance, images = self._once(
            ("volume", reader, first), lambda: self._survey(reader, first, version)
        )
        scan = self._scan(reader, index, version, covariance)
        return replace(scan, scale_by=images / scan.unit, steady_floor=True)

    def _scan(
        self, reader: KspaceReader, index: int, version: int, covariance: Tensor | None = None
    ) -> CoilScan:
        """Build a slice's scan. `covariance` is its volume's noise, in the input's units."""
        raw = reader.read(index)
        data = self._prepared(reader, raw, version)
        fields: dict[str, Any] = {"crop": data.crop, "target": data.target, "unit": data.unit}
        fields["seed"] = slice_seed(self.seed, data.kspace)
        if not data.kspace.any():
            blank = torch.zeros(1, *data.crop)
            fields |= {"maps": blank + 0j, "y": blank + 0j, "mask": blank[0] > 0, "guess": blank[0]}
            return MriScan(noise_std=0, flags=("empty",), **fields)
        data = widened(data) if isinstance(data, Scatter) else data
        mixes, sets = _principal(data), self.kspace.map_sets
        noise, assumed = self._noise(data, mixes, raw.noise, covariance, version)
        to_input = data.unit / data.noise_gain
        level = self.kspace.noise_std / to_input if self.kspace.noise_std else noise.std
        fields |= {
            "imaginary": WithImaginaryPartV1 if version == 1 else WithImaginaryPart,
            "floor": level * _floor(data, version) * self.kspace.noise_floor,
            "keep_measured": version > 1 and self.kspace.noise_floor,
            "noise_std": level,
            "refit_noise": version > 1 and not self.kspace.noise_std,
            "facts": {"acceleration": 1 / data.coverage.fill, "noise_std": level * to_input},
            "flags": ("noise_only",) * _is_noise_only(data, mixes),
        }
        scan: CoilScan
        if isinstance(data, Scatter):
            scan = scattered_scan(data, mixes, noise, sets, **fields)
        else:
            scan = cartesian_scan(data, mixes, noise, sets, version, **fields)
            assumed += (REFERENCE,) * (data.reference is not None)
        assumed += (TWO_SETS,) * (scan.presence is not None and not sets)
        return replace(scan, assumed=(*data.assumed, *assumed, *scan.assumed))

    def _survey(
        self, reader: KspaceReader, first: int, version: int
    ) -> tuple[Tensor | None, Tensor]:
        """Return a volume's noise covariance, and some of its images, in the input's units."""
        offsets = np.unique((np.arange(SURVEYED) + 0.5) * reader.header.depth // SURVEYED)
        covariances, images = [], []
        for index in (first + int(offset) for offset in offsets):
            data = self._prepared(reader, reader.read(index), version)
            if data.kspace.any():
                noise = coil_noise.estimate_noise(data.kspace, data.coverage, self.kspace.whiten)
                covariance = noise.covariance(len(data.kspace))
                covariances.append(covariance * (data.unit / data.noise_gain) ** 2)
            scan = self._scan(reader, index, version)
            images.append(scan.output(scan.guess if scan.scale_by is None else scan.scale_by))
        # Signal only adds to an estimate, but a receiver's filter takes from the outermost slices.
        covariances.sort(key=lambda covariance: float(covariance.trace().real))
        return covariances[len(covariances) // 4] if covariances else None, torch.cat(images)

    def _prepared(
        self, reader: KspaceReader, raw: KspaceSlice | ScatteredSlice, version: int
    ) -> Grid | Scatter:
        if isinstance(raw, ScatteredSlice):
            return self._scatter(reader, raw)
        return self._grid(centred(raw, self._moves(reader, version)), reader.path)

    def _moves(self, reader: KspaceReader, version: int) -> Moves:
        return STILL if self.kspace.as_stored or version == 1 else inspect(reader)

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
            width == coil_maps.MIN_CALIBRATION or not raw.values.any(),
            f"{path} has {width} fully measured lines at the centre of k-space, but coil maps and "
            f"phase need {coil_maps.MIN_CALIBRATION}. Raise data.mask.centre, or check that "
            "k-space is centred and that data.axes is right.",
        )
        return grid

    def _scatter(self, reader: KspaceReader, raw: ScatteredSlice) -> Scatter:
        placement = self._once(("placement", reader), lambda: self._placement(reader))
        scatter = to_scatter(raw, placement, self.mask, reader.path)
        return replace(scatter, crop=self._crop(scatter.crop, reader.path) or scatter.crop)

    def _placement(self, reader: KspaceReader) -> Placement:
        """Place the middle slice. Where nothing gives the image's size, it is the object's."""
        raw = reader.read(reader.header.slices // 2)
        assert isinstance(raw, ScatteredSlice)
        placement = place(raw, self.image_size, reader.path)
        if not placement.guessed:
            return placement
        scatter = to_scatter(raw, placement, MaskSettings("none"), reader.path)
        placement = place(raw, max(widened(scatter).trajectory.shape), reader.path)
        words = "the image's size was chosen from the data, and data.image_size sets another"
        return replace(placement, assumed=(*placement.assumed, words))

    def _crop(self, shape: tuple[int, ...], path: Path) -> tuple[int, ...] | None:
        crop = tuple(self.kspace.crop) if self.kspace.crop else None
        require(
            not crop or (crop[0] <= shape[0] and crop[1] <= shape[1]),
            f"data.kspace.crop {crop} is larger than the grid {shape} of {path}. Lower it.",
        )
        return crop

    def _noise(
        self,
        data: Grid | Scatter,
        mixes: Tensor,
        own: Array | None,
        volume: Tensor | None,
        version: int,
    ) -> tuple[Noise, tuple[str, ...]]:
        """Return the noise of these mixes (virtual, coils), from the best source that there is."""
        kspace, double = mix(mixes, data.kspace), mixes.to(torch.complex128)
        double = double * (data.noise_gain / data.unit)
        if (samples := self._noise_scan(len(data.kspace))) is not None:
            return Noise.of_samples(mix(double, samples)), ()
        if own is not None and self.kspace.whiten:
            noise = Noise.of_samples(mix(double, torch.from_numpy(own).to(double.dtype)))
            return coil_noise.checked(noise, kspace, data.coverage)
        if volume is not None:
            noise = Noise.of_covariance(double @ volume @ double.mH)
            return noise, (WHITENED,) * bool((volume - volume[0, 0] * torch.eye(len(volume))).any())
        noise = coil_noise.estimate_noise(kspace, data.coverage, self.kspace.whiten and version > 1)
        return noise, (WHITENED,) * (noise.mixes is not None)

    def _noise_scan(self, coils: int) -> Tensor | None:
        path = self.kspace.noise_scan
        return coil_noise.read_noise_scan(Path(path).expanduser(), coils) if path else None

    def _once(self, key: tuple[Hashable, ...], find: Callable[[], T]) -> T:
        """Remember the latest answer of each kind, as a file's slices come one after another."""
        if self._known.get(key[0], (None,))[0] != key:
            self._known[key[0]] = key, find()
        known: T = self._known[key[0]][1]
        return known


def _floor(data: Grid | Scatter, version: int) -> float:
    """Return how many times the noise level a full scan's root sum of squares has as its floor."""
    coils = int(data.kspace.flatten(1).any(1).sum())
    if version == 1:
        return math.sqrt(2 * coils - 2)
    # Of the coils' real and imaginary parts, one lies along the image, and its noise averages out.
    return math.sqrt((2 * coils - 1) * data.extent)


def _principal(data: Grid | Scatter) -> Tensor:
    """Return the mixes (virtual, coils) that hold the signal at the centre of k-space."""
    # An energy just under 1 drops coils that are dead or repeated, and no others.
    return principal_coils(data.centre, 1 - 1e-9)[:MAX_VIRTUAL_COILS]


def _is_noise_only(data: Grid | Scatter, mixes: Tensor) -> bool:
    return coil_noise.is_noise_only(mix(mixes, data.kspace), data.coverage)


def complex_image(reader: KspaceReader, index: int, size: int | None) -> Tensor:
    """Combine the coils of a fully sampled slice into a complex image (H, W), to train on."""
    raw = reader.read(index)
    cure = "Train on fully sampled Cartesian scans."
    if isinstance(raw, ScatteredSlice):
        raise InputError(f"{reader.path} is not Cartesian. {cure}")
    grid = to_grid(raw, None, size)
    require(not grid.undersampled, f"{reader.path} is undersampled. {cure}")
    if not grid.kspace.any():
        return torch.zeros(grid.crop, dtype=torch.complex64)
    kspace = mix(_principal(grid), grid.kspace)
    noise = coil_noise.estimate_noise(kspace, grid.coverage, whiten=True)
    maps = coil_maps.find_maps(kspace, grid.points, noise, sets=1)
    return centre_crop((to_images(kspace) * maps[0].conj()).sum(0), grid.crop)
