"""Turn measured k-space into a scan, estimating all that is needed from the measured points."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core import Scan, Storage
from lightning_vrld.core.grids import centre_crop, to_images
from lightning_vrld.core.scan import slice_seed
from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import InputError, require
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.calibration import cartesian_scan, non_cartesian_scan
from lightning_vrld.mri.centring import summed_power
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.encoding import repeat
from lightning_vrld.mri.imaginary import WithImaginaryPart
from lightning_vrld.mri.model import CoilScan, MriScan
from lightning_vrld.mri.non_cartesian import NonCartesianKspace
from lightning_vrld.mri.preprocessing import KspacePreprocessing, KspaceReader
from lightning_vrld.mri.undersampling import Grid, to_grid
from lightning_vrld.mri.widening import widened

MAX_VIRTUAL_COILS = 16
"""ESPIRiT's cost grows with the square of the coils, and further ones hold almost only noise."""
SURVEYED = 7
"""So many slices of a 3-D scan, and its strongest, give all of it its scale and its noise."""
TWO_SETS = "the object folds over, so two sets of coil maps were used"
WHITENED = "the coils' noise was whitened, by the edge of k-space"
REFERENCE = "the coil maps are from reference lines that are not part of this image"


@dataclass(frozen=True, kw_only=True)
class MeasuredKspace(KspacePreprocessing):
    """K-space of one or more coils, on a grid or along a trajectory."""

    def scan(self, reader: KspaceReader, index: int, storage: Storage) -> Scan:
        """Estimate the coil maps, the phase and the noise level."""
        if not (depth := reader.header.depth):
            return self._scan(reader, index)
        # A scale and a noise floor for each slice could show as stripes across them.
        first = index - index % depth
        covariance, images = self._once(
            ("volume", reader, first), lambda: self._calibrate_volume(reader, first)
        )
        scan = self._scan(reader, index, covariance)
        return replace(scan, scale_by=images / scan.unit, steady_floor=True)

    def _scan(self, reader: KspaceReader, index: int, covariance: Tensor | None = None) -> CoilScan:
        """Build a slice's scan. `covariance` is its volume's noise, in the input's units."""
        raw = reader.read(index)
        data = self._prepared(reader, raw)
        maps, sets = self._maps(reader, index, raw, data), self.kspace.map_sets
        fields: dict[str, Any] = {"crop": data.crop, "target": data.target, "unit": data.unit}
        fields |= {"seed": slice_seed(self.seed, data.kspace), "has_phase": True}
        if not data.kspace.any() or (maps is not None and not maps.any()):
            blank = torch.zeros(1, *data.crop)
            fields |= {"maps": blank + 0j, "y": blank + 0j, "mask": blank[0] > 0, "guess": blank[0]}
            return MriScan(noise_std=0, flags=("empty",), **fields)
        if maps is None:
            data = widened(data) if isinstance(data, NonCartesianKspace) else data
            compression = _principal(data.centre)
        else:
            # The operator keeps a norm of 1, and the image the units of the maps' SENSE image.
            shading = torch.linalg.vector_norm(maps.to(torch.complex128), dim=1).amax(0)
            maps, fields["unit"] = maps / float(shading.max()), data.unit / float(shading.max())
            compression = _principal(maps.transpose(0, 1))
            maps = torch.stack([mix(compression, one_set) for one_set in maps])
            if data.target is not None:  # It is a root sum of squares.
                shading = centre_crop(shading, data.crop)
                fields["target"] = torch.where(shading > 0, data.target / shading, 0).float()
        noise, assumed = self._noise(data, compression, raw.noise, covariance)
        to_input = data.unit / data.noise_gain
        level = self.kspace.noise_std / to_input if self.kspace.noise_std else noise.std
        fields |= {
            "imaginary": WithImaginaryPart,
            "floor": level * _floor(data) * self.kspace.noise_floor,
            "data_consistency": self.kspace.noise_floor,
            "noise_std": level,
            "refit_noise": not self.kspace.noise_std,
            "facts": {"acceleration": 1 / data.coverage.fill, "noise_std": level * to_input},
            "flags": (("noise_only",) if _is_noise_only(data, compression) else ()),
        }
        scan: CoilScan
        if isinstance(data, NonCartesianKspace):
            scan = non_cartesian_scan(data, compression, noise, sets, maps, **fields)
        else:
            assert isinstance(raw, KspaceSlice)
            scan = cartesian_scan(data, compression, noise, sets, maps, **fields)
            if maps is not None and scan.phase is not None:
                ramp = repeat(self._ramp(reader, raw, data), scan.phase.shape)
                scan = replace(scan, phase=scan.phase * ramp)
            assumed += (REFERENCE,) if data.reference is not None and maps is None else ()
        assumed += (
            (TWO_SETS,) if scan.eigenvalue_weight is not None and not sets and maps is None else ()
        )
        return replace(scan, assumed=(*data.assumed, *assumed, *scan.assumed))

    def _calibrate_volume(self, reader: KspaceReader, first: int) -> tuple[Tensor | None, Tensor]:
        """Return a volume's noise covariance, and some of its images, in the input's units."""
        depth = reader.header.depth
        energies = [summed_power(reader.read(first + n).values).sum() for n in range(depth)]
        offsets = np.union1d((np.arange(SURVEYED) + 0.5) * depth // SURVEYED, np.argmax(energies))
        covariances, images = [], []
        for index in (first + int(offset) for offset in offsets):
            data = self._prepared(reader, reader.read(index))
            if data.kspace.any():
                noise = coil_noise.estimate_noise(data.kspace, data.coverage, self.kspace.whiten)
                covariance = noise.covariance(len(data.kspace))
                covariances.append(covariance * (data.unit / data.noise_gain) ** 2)
            scan = self._scan(reader, index)
            images.append(scan.output(scan.guess if scan.scale_by is None else scan.scale_by))
        # Signal only adds to an estimate, but a receiver's filter takes from the outermost slices.
        covariances.sort(key=lambda covariance: float(covariance.trace().real))
        return covariances[len(covariances) // 4] if covariances else None, torch.cat(images)

    def _noise(
        self,
        data: Grid | NonCartesianKspace,
        compression: Tensor,
        noise_scan: Array | None,
        volume: Tensor | None,
    ) -> tuple[Noise, tuple[str, ...]]:
        """Return the noise of these mixes (virtual, coils), from the best source that there is."""
        kspace, double = mix(compression, data.kspace), compression.to(torch.complex128)
        double = double * (data.noise_gain / data.unit)
        if (samples := self._noise_scan(len(data.kspace))) is not None:
            return Noise.of_samples(mix(double, samples)), ()
        if noise_scan is not None and self.kspace.whiten:
            noise = Noise.of_samples(mix(double, torch.from_numpy(noise_scan).to(double.dtype)))
            return coil_noise.checked(noise, kspace, data.coverage)
        if volume is not None:
            noise = Noise.of_covariance(double @ volume @ double.mH)
            return noise, (
                (WHITENED,) if (volume - volume[0, 0] * torch.eye(len(volume))).any() else ()
            )
        noise = coil_noise.estimate_noise(kspace, data.coverage, self.kspace.whiten)
        return noise, ((WHITENED,) if noise.whitening is not None else ())


def _floor(data: Grid | NonCartesianKspace) -> float:
    """Return how many times the noise level a full scan's root sum of squares has as its floor."""
    coils = int(data.kspace.flatten(1).any(1).sum())
    # Of the coils' real and imaginary parts, one lies along the image, and its noise averages out.
    return math.sqrt((2 * coils - 1) * data.extent)


def _principal(signals: Tensor) -> Tensor:
    """Return the coil compression (virtual, coils) that keeps these signals (coils, ...)."""
    # An energy just under 1 drops coils that are dead or repeated, and no others.
    return principal_coils(signals, 1 - 1e-9)[:MAX_VIRTUAL_COILS]


def _is_noise_only(data: Grid | NonCartesianKspace, compression: Tensor) -> bool:
    return coil_noise.is_noise_only(mix(compression, data.kspace), data.coverage)


def complex_image(reader: KspaceReader, index: int, size: int | None) -> Tensor:
    """Combine the coils of a fully sampled slice into a complex image (H, W), to train on."""
    raw = reader.read(index)
    fix = "Train on fully sampled Cartesian scans."
    if isinstance(raw, NonCartesianSlice):
        raise InputError(f"{reader.path} is not Cartesian. {fix}")
    grid = to_grid(raw, None, size)
    require(not grid.undersampled, f"{reader.path} is undersampled. {fix}")
    if not grid.kspace.any():
        return torch.zeros(grid.crop, dtype=torch.complex64)
    kspace = mix(_principal(grid.centre), grid.kspace)
    noise = coil_noise.estimate_noise(kspace, grid.coverage, whiten=True)
    maps = coil_maps.find_maps(kspace, grid.points, noise, sets=1)
    return centre_crop((to_images(kspace) * maps[0].conj()).sum(0), grid.crop)
