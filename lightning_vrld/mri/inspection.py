"""Look at a file as a whole: is it 2-D k-space, are its coils coils, and where is its centre?"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from numpy.fft import fftfreq, fftshift
from scipy import ndimage

from lightning_vrld.core.grids import centre_of, to_images, to_kspace
from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.mri.centring import (
    DOUBTFUL,
    STILL,
    Moves,
    corner_excess,
    find_moves,
    summed_power,
)
from lightning_vrld.mri.coil_maps import calibration_shape
from lightning_vrld.mri.echoes import SURE, find_echoes

MOST_UNSHARED = 0.12
"""Measured coils leave up to 0.04 of their edges unshared, and eight slices of a head about 0.3."""
ONE_SHADING = 0.04
"""Most coil arrays leave 0.4 of their coarsest power unshared, and nearby slices about 0.01."""


def are_coils(kspace: Array) -> bool:
    """Say whether k-space (N, H, W) may be N coils."""
    # Only the ACS region gives images free of aliasing. Edges are sought along its longer side.
    box = calibration_shape(torch.from_numpy(kspace.any(0)), max(kspace.shape[1:]))
    block = centre_of(torch.from_numpy(kspace), box).numpy()
    block = block if block.shape[1] >= block.shape[2] else block.swapaxes(1, 2)
    return not _differ_in_detail_alone(block) and _share_their_edges(block)


def _differ_in_detail_alone(block: Array) -> bool:
    """Say whether N images have one shading, but other anatomy. This needs little signal."""
    count, rows, columns = block.shape
    if count < 2 or min(rows, columns) < 8:
        return False
    down, across = np.ogrid[-(rows // 2) : (rows + 1) // 2, -(columns // 2) : (columns + 1) // 2]
    # A small object has a wide peak, so distances are in widths of the peak.
    power = np.square(abs(block), dtype=float).sum(0)
    widths = [max(1, (side > side.max() / 4).sum() / 2) for side in (power.max(1), power.max(0))]
    radius, block = np.hypot(down / widths[0], across / widths[1]), block.astype(complex)
    rings = radius <= 3, (radius > 3) & (radius <= 10), radius >= np.quantile(radius, 0.8)
    if not rings[1].any():
        return False
    coarse, middle, fine = (
        np.linalg.eigvalsh(block[:, ring] @ block[:, ring].conj().T / ring.sum()) for ring in rings
    )
    shading = coarse[:-1].sum() / coarse.sum()
    anatomy = (middle[:-1].sum() - 1.2 * fine[:-1].sum()) / middle.sum()
    return bool(shading < ONE_SHADING and anatomy > 0.005 + 3 * shading)


def _share_their_edges(block: Array) -> bool:
    """Say whether N images differ by only a factor over a few pixels, as those of coils do."""
    count, rows, columns = block.shape
    if rows < 48 or not columns:
        return True
    down, across = fftshift(fftfreq(rows))[:, None], fftshift(fftfreq(columns)) * columns / rows
    band = down * np.exp(-(down**2 + across**2) / 0.04)
    edges, run = to_images(torch.from_numpy(block * band)).numpy(), max(4, rows // 20)
    cut = edges[:, : rows // run * run].reshape(count, -1, run, columns)
    runs = cut.transpose(1, 3, 0, 2).reshape(-1, count, run)
    powers = np.linalg.svd(runs, compute_uv=False) ** 2
    total, unshared = powers.sum(1), powers[:, 1:].sum(1)
    noise = total[total <= np.quantile(total, 0.25)].mean()
    strong = total >= np.quantile(total, 0.9)
    if total[strong].mean() <= 5 * noise:
        return True
    nearby = np.median((unshared[strong] - noise) / total[strong])
    everywhere = np.linalg.svd(np.hstack(runs[strong]), compute_uv=False) ** 2
    overall = 1 - everywhere[0] / everywhere.sum() - noise / total[strong].mean()
    # Slices that look alike leave little unshared. But they leave as much nearby as overall.
    return bool(nearby < np.clip(0.3 * overall, 0.015, MOST_UNSHARED))


OVERRIDE = "add --data.kspace.as_stored true."


def checked_moves(
    read: Callable[[int], KspaceSlice | NonCartesianSlice],
    count: int,
    path: Path,
    *,
    is_bare: bool,
    is_volume: bool,
    has_axes: bool,
) -> Moves:
    """Refuse what is not slices of k-space, and return the moves that centre it.

    Args:
        read: Gives each of `count` slices.
        count: The slices of the scan, or of one of its volumes.
        path: What messages call it.
        is_bare: Whether it is an array whose format does not say what it holds.
        is_volume: Whether it is known to be a 3-D scan, which has been cut into slices.
        has_axes: Whether the user has named its axes.
    """
    nearby = range(max(0, count // 2 - 3), min(count, count // 2 + 4))
    energies = np.array([summed_power(read(index).measured()).sum() for index in nearby])
    if not energies.any():
        return STILL
    require(
        not is_bare or is_volume or not _is_peaked(energies, count // 2 - nearby[0]),
        f"{path} looks like 3-D k-space: most of the signal of its {count} slices is in the "
        "middle one. Name its axes with k for one that is fully sampled, as in --data.axes kchw. "
        f"If they are slices, {OVERRIDE}",
    )
    raw = read(nearby[int(energies.argmax())])
    if isinstance(raw, NonCartesianSlice):
        return STILL
    kspace = raw.measured()
    kspace = kspace / abs(kspace).max()
    require(
        not _is_readouts(summed_power(kspace)),
        f"{path} looks like radial or spiral readouts: each one crosses the centre of "
        f"k-space. Give --data.kspace.trajectory. If it is Cartesian, {OVERRIDE}",
    )
    require(
        not is_bare or not _is_image(kspace),
        f"{path} looks like a complex image, not k-space. Take its centred FFT first, or "
        f"give its magnitude to mri.yaml. If it is k-space, {OVERRIDE}",
    )
    require(
        not is_bare or has_axes or count > 1 or are_coils(kspace),
        f"{path} looks like {len(kspace)} slices of one coil, as their images have "
        "other detail. Set --data.axes to one letter an axis: shw for slices, or chw for coils.",
    )
    _require_one_echo(raw, path)
    # A header that gives the image's size has already said how long the axes are.
    moves = find_moves(kspace, may_pad=raw.crop is None, is_bare=is_bare)
    require(
        not is_bare or corner_excess(kspace, moves) < DOUBTFUL,
        f"The image of {path} is brighter in its four corners than between them, as after "
        f"fftshift(fft2(image)). Apply ifftshift to the image first. If it is right, {OVERRIDE}",
    )
    return moves


def _require_one_echo(raw: KspaceSlice, path: Path) -> None:
    """Refuse k-space whose image would be a strip with a copy for each echo."""
    kspace, image = raw.measured(), raw.crop or raw.values.shape[1:]
    count = raw.possible_echoes
    if count and count * image[1] < 1.4 * kspace.shape[2]:  # The further lines are oversampling.
        count = 0
    if not count and max(image) >= 1.4 * min(image):
        lines = kspace if image[1] > image[0] else kspace.swapaxes(1, 2)
        measured = np.flatnonzero(lines.any((0, 1)))
        echoes = find_echoes(lines[..., measured[0] : measured[-1] + 1], SURE)
        count = echoes.count if echoes else 0
    require(
        not count,
        f"{path} looks like {count} echoes that are stored as the lines of one image. "
        "Give each its own contrast counter (in Pulseq, the ECO label), or its own slice of "
        f"the array. If it is one image, {OVERRIDE}",
    )


def _is_readouts(power: Array) -> bool:
    """Say whether power (H, W) peaks sharply along one axis, and about equally in every line."""
    for lines in (power, power.T):
        lines = lines[lines.any(1)]
        energies, profile = lines.sum(1), np.median(lines, 0)
        alike = np.quantile(energies, 0.25) > 0.25 * np.quantile(energies, 0.95)
        peaked = profile.any() and profile.max() > 100 * np.median(profile[profile > 0])
        if peaked and alike and energies.max() < 10 * np.median(energies):
            return True
    return False


def _is_peaked(energies: Array, middle: int) -> bool:
    """Say whether energy falls away on both sides of the middle, as no stack of slices' does."""
    peak = int(energies.argmax())
    if abs(peak - middle) > 1 or not 0 < peak < len(energies) - 1:
        return False
    if not energies[[peak - 1, peak + 1]].all():  # Blank slices.
        return False
    others = np.delete(energies, peak)
    return bool(
        energies[peak] > 3 * others.mean() and energies[peak] > 1.5 * energies[[0, -1]].max()
    )


def _is_image(values: Array) -> bool:
    """Say whether data (coils, H, W) are far more spread out than their transform is."""

    def densest(array: Array) -> float:
        power = summed_power(array)
        box = [max(1, side // 8) for side in power.shape]
        return float(ndimage.uniform_filter(power, box, mode="wrap").max() / power.mean())

    transformed = densest(to_kspace(torch.from_numpy(values)).numpy())
    return transformed > 10 and transformed > 1.5 * densest(values)
