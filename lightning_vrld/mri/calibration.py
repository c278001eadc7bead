"""Turn measured k-space into a scan, by estimating its noise, its coil maps and its phase."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.config import KspaceSettings
from lightning_vrld.core.grids import centre_crop, centre_of, to_images, to_kspace
from lightning_vrld.core.scan import slice_seed
from lightning_vrld.core.slices import Array
from lightning_vrld.mri import coil_maps, coil_noise
from lightning_vrld.mri.coil_maps import MAX_CALIBRATION, calibration_width, resampled
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import mix, principal_coils
from lightning_vrld.mri.encoding import MultiCoil, fold, least_squares, sense, side_by_side
from lightning_vrld.mri.imaginary import WithImaginaryPart
from lightning_vrld.mri.model import CoilScan, MriScan, NonCartesianScan
from lightning_vrld.mri.motion import Motion, steadied
from lightning_vrld.mri.nlinv import CoarseFit, fit_centre
from lightning_vrld.mri.non_cartesian import NonCartesianKspace
from lightning_vrld.mri.refining import refined_maps
from lightning_vrld.mri.shifting import shifts_fit
from lightning_vrld.mri.timing import TIMING, retimed
from lightning_vrld.mri.trajectory import NonCartesian
from lightning_vrld.mri.undersampling import Grid, root_sum_of_squares
from lightning_vrld.mri.wandering import motion_of, unshifted
from lightning_vrld.mri.widening import widened

MAX_VIRTUAL_COILS = 16
"""ESPIRiT's cost grows with the square of the coils, and further ones hold almost only noise."""
TWO_SETS = "the object folds over, so two sets of coil maps were used"
WHITENED = "the coils' noise was whitened, by the edge of k-space"
REFERENCE = "the coil maps are from reference lines that are not part of this image"
DISTRUSTED = "the readouts disagree near the centre of k-space, so it was given less weight"


class NoiseSources(NamedTuple):
    """What is known of the coils' noise, in the input's units. The first that is set wins.

    Args:
        given: The user's noise scan (coils, samples).
        stored: The file's own.
        volume: The covariance (coils, coils) that a 3-D scan shows as a whole.
    """

    given: Tensor | None = None
    stored: Array | None = None
    volume: Tensor | None = None


def calibrated(
    data: Grid | NonCartesianKspace,
    maps: Tensor | None,
    sources: NoiseSources,
    settings: KspaceSettings,
    seed: int,
) -> CoilScan:
    """Estimate the noise, the phase and, unless `maps` (sets, coils, H, W) gives them, the maps."""
    sets = settings.map_sets
    fields: dict[str, Any] = {"crop": data.crop, "target": data.target, "unit": data.unit}
    fields |= {"seed": slice_seed(seed, data.kspace), "has_phase": True}
    if not data.kspace.any() or (maps is not None and not maps.any()):
        blank = torch.zeros(1, *data.crop)
        fields |= {"maps": blank + 0j, "y": blank + 0j, "mask": blank[0] > 0, "guess": blank[0]}
        return MriScan(noise_std=0, flags=("empty",), **fields)
    # The readouts of a volume's slices were not measured one by one.
    shifts, doubt = settings.shifts or (settings.shifts if sources.volume is None else 0), None
    if isinstance(data, NonCartesianKspace):
        data, doubt = _corrected(data, replace(settings, shifts=shifts), maps is None)
    if maps is None:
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
    noise, assumed = _noise(data, compression, settings.whiten, sources)
    is_noise = coil_noise.is_noise_only(mix(compression, data.kspace), data.coverage)
    to_input = data.unit / data.noise_gain
    level = settings.noise_std / to_input if settings.noise_std else noise.std
    fields |= {
        "imaginary": WithImaginaryPart,
        "floor": level * _floor(data) * settings.noise_floor,
        "data_consistency": settings.noise_floor,
        "noise_std": level,
        "refit_noise": not settings.noise_std,
        "facts": {"acceleration": 1 / data.coverage.fill, "noise_std": level * to_input},
        "flags": ("noise_only",) if is_noise else (),
    }
    scan: CoilScan
    if isinstance(data, NonCartesianKspace):
        scan = non_cartesian_scan(data, compression, noise, sets, maps, **fields)
    else:
        shifts = shifts or (0 if is_noise else shifts)
        data, doubt, fields["shifts"] = _steadied(data, compression, noise, maps, shifts)
        scan = cartesian_scan(data, compression, noise, sets, maps, settings.refine_maps, **fields)
        assumed += (REFERENCE,) if data.reference is not None and maps is None else ()
    if doubt is not None:
        bias = resampled(doubt[None] + 0j, scan.guess.shape)[0].real
        bias = bias * scan.guess.square().mean().sqrt()
        scan = replace(scan, bias=bias, flags=(*scan.flags, "motion"))
    assumed += (
        (TWO_SETS,) if scan.eigenvalue_weight is not None and not sets and maps is None else ()
    )
    return replace(scan, assumed=(*data.assumed, *assumed, *scan.assumed), fits=data.fits)


def _corrected(
    raw: NonCartesianKspace, settings: KspaceSettings, widens: bool
) -> tuple[NonCartesianKspace, Tensor | None]:
    """Return readouts without their errors of timing and their shifts, and what motion leaves."""

    def timed(shifts: Tensor | None, settings: KspaceSettings = settings) -> NonCartesianKspace:
        data = retimed(raw if shifts is None else unshifted(raw, shifts), settings)
        return widened(data) if widens else data

    if settings.shifts is not None:
        return timed(torch.tensor(settings.shifts).float() if settings.shifts else None), None
    found = motion_of(data := timed(None))
    if found.shifts is None:
        return data, found.doubt
    # Motion hides the errors of timing or passes for them, so they are fitted again without it.
    if len(data.fits) > len(raw.fits):
        unfitted: dict[str, Any] = {name: getattr(settings, name) or 0 for name in TIMING}
        plain = motion_of(timed(None, replace(settings, **unfitted)))
        found = plain if plain.shifts is not None and plain.misfit < 1.2 * found.misfit else found
    assert found.shifts is not None
    data = timed(found.shifts)
    return replace(data, fits=(*data.fits, shifts_fit(found.shifts))), found.doubt


def _steadied(
    grid: Grid, compression: Tensor, noise: Noise, maps: Tensor | None, shifts: Any
) -> Motion:
    if maps is None and grid.reference is not None and shifts != 0:
        reference = mix(compression, grid.reference)
        maps = coil_maps.find_maps(reference, grid.calibration_points, noise, 1)
    whitening = noise.whitened(compression) / max(noise.std, 1e-5)
    return steadied(grid, whitening, None if maps is None else noise.whitened(maps[0]), shifts)


def _noise(
    data: Grid | NonCartesianKspace, compression: Tensor, whiten: bool, sources: NoiseSources
) -> tuple[Noise, tuple[str, ...]]:
    """Return the noise of the virtual coils (virtual, coils), from the best source there is."""
    kspace, double = mix(compression, data.kspace), compression.to(torch.complex128)
    double = double * (data.noise_gain / data.unit)
    if sources.given is not None:
        return Noise.of_samples(mix(double, sources.given)), ()
    if sources.stored is not None and whiten:
        noise = Noise.of_samples(mix(double, torch.from_numpy(sources.stored).to(double.dtype)))
        return coil_noise.checked(noise, kspace, data.coverage)
    if (volume := sources.volume) is not None:
        noise = Noise.of_covariance(double @ volume @ double.mH)
        return noise, (
            (WHITENED,) if (volume - volume[0, 0] * torch.eye(len(volume))).any() else ()
        )
    noise = coil_noise.estimate_noise(kspace, data.coverage, whiten)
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


def combined(grid: Grid) -> Tensor:
    """Combine the coils of a fully sampled slice into a complex image (H, W)."""
    if not grid.kspace.any():
        return torch.zeros(grid.crop, dtype=torch.complex64)
    kspace = mix(_principal(grid.centre), grid.kspace)
    noise = coil_noise.estimate_noise(kspace, grid.coverage, whiten=True)
    maps = coil_maps.find_maps(kspace, grid.points, noise, sets=1)
    return centre_crop((to_images(kspace) * maps[0].conj()).sum(0), grid.crop)


def cartesian_scan(
    grid: Grid,
    compression: Tensor,
    noise: Noise,
    sets: int | None,
    given: Tensor | None,
    refines: bool,
    **fields: Any,
) -> MriScan:
    """Take the `given` maps, or find them in a reference scan or else in the ACS region."""
    kspace, points, maps = mix(compression, grid.kspace), grid.points, given
    width, unfolded = calibration_width(points, MAX_CALIBRATION), kspace
    if maps is None and grid.reference is not None:
        maps = coil_maps.find_maps(
            mix(compression, grid.reference), grid.calibration_points, noise, sets
        )
    if maps is None and refines:
        maps, fields["facts"]["map_refinement"] = refined_maps(kspace, points, noise, sets)
    elif maps is None:
        maps = coil_maps.find_maps(kspace, points, noise, sets)
    else:
        # Maps from elsewhere say nothing of phase and scale, which a SENSE image then gives.
        joined = side_by_side(maps, maps[:, 0])[0]
        image = sense(noise.whitened(kspace), noise.whitened(joined), points)
        unfolded, width = to_kspace(fold(joined * image, points.shape)), MAX_CALIBRATION
        fields["scale_by"] = _unshaded(root_sum_of_squares(unfolded), given)
    maps, phase, eigenvalue_weight = side_by_side(
        maps, coil_maps.smooth_phase(unfolded, maps, width)
    )
    # The maps are whitened with the data, so the image keeps the input's units.
    return MriScan(
        maps=noise.whitened(maps) * phase,
        phase=phase,
        eigenvalue_weight=eigenvalue_weight,
        mask=points,
        y=MultiCoil(maps, points).gather(noise.whitened(kspace)),
        guess=_unshaded(root_sum_of_squares(grid.kspace), given),
        support=None if given is None else (maps != 0).any(0),
        **fields,
    )


def non_cartesian_scan(
    non_cartesian: NonCartesianKspace,
    compression: Tensor,
    noise: Noise,
    sets: int | None,
    given: Tensor | None,
    **fields: Any,
) -> NonCartesianScan:
    """Complete the centre of k-space on a grid, and find maps there unless they are `given`."""
    samples, trajectory = mix(compression, non_cartesian.kspace), non_cartesian.trajectory
    white = noise.whitened(samples)
    fit = fit_centre(white, trajectory, tuple(min(23, side / 2) for side in trajectory.shape))
    kspace = samples.new_zeros(len(samples), *trajectory.shape)
    centre_of(kspace, fit.images.shape[1:]).copy_(to_kspace(noise.coloured(fit.images)))
    width = min(MAX_CALIBRATION, 2 * min(trajectory.shape) // 3)
    points = torch.zeros(trajectory.shape, dtype=torch.bool)
    centre_of(points, (width, width)).fill_(True)
    maps = coil_maps.find_maps(kspace, points, noise, sets) if given is None else given
    maps, phase, eigenvalue_weight = side_by_side(maps, coil_maps.smooth_phase(kspace, maps, width))
    maps, data_weights = (
        noise.whitened(maps) * phase,
        _data_weights(fit, trajectory.positions, noise.std),
    )
    fields["assumed"] = (
        (DISTRUSTED,) if data_weights.min() < 0.2 else ()
    ) + trajectory.directions.words()
    fields["flags"] += ("missing_wedge",) if trajectory.directions.has_wedge else ()
    # An error that neighbouring samples share does not average out over them.
    independence = 1 / (1 + fit.shared * (trajectory.density - 1) * data_weights.square())
    data_weights = data_weights * independence.sqrt()
    image = least_squares(NonCartesian(maps, trajectory, 2), white, 1 / trajectory.density)
    return NonCartesianScan(
        maps=maps,
        phase=phase,
        eigenvalue_weight=eigenvalue_weight,
        trajectory=trajectory,
        readouts=non_cartesian.readouts,
        data_weights=data_weights,
        independence=float(independence.mean()),
        y=white * data_weights,
        guess=_unshaded(
            torch.linalg.vector_norm(trajectory.gridded(non_cartesian.kspace), dim=0), given
        ),
        support=None if given is None else (maps != 0).any(0),
        scale_by=fold(image.abs().square(), trajectory.shape).sqrt(),
        **fields,
    )


def _unshaded(image: Tensor, maps: Tensor | None) -> Tensor:
    """Divide a root sum of squares (H, W) by that of any given maps (sets, coils, H, W)."""
    if maps is None:
        return image
    shading: Tensor = torch.linalg.vector_norm(maps, dim=1).amax(0)
    return image * (shading > 0) / shading.clamp(min=0.05)


def _data_weights(fit: CoarseFit, positions: Tensor, noise_std: float) -> Tensor:
    """Return the noise level over each sample's error (points,), by the misfit at its radius.

    Near the centre, readouts disagree by a share of their signal, and so by far more than noise:
    gradients lag, and the spins settle or move.
    """
    radius = positions.norm(dim=1)
    rings = (2 * radius[fit.used].log1p()).long()
    counts = torch.bincount(rings)
    radii, misfits = (
        (torch.bincount(rings, values) / counts)[counts > 0]
        for values in (radius[fit.used], fit.misfit)
    )
    excess = (misfits / noise_std**2).clamp(min=1).log()
    beyond = 2 * math.ceil(radii[-1] + 1)
    logs = np.interp(radius, [*radii.tolist(), beyond], [*excess.tolist(), 0])
    return torch.from_numpy(np.exp(-logs / 2)).float()
