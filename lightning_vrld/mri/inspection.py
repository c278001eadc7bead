"""Look at a file as a whole: is it 2-D k-space at all, and where is its centre?"""

from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import ndimage

from lightning_vrld.errors import require
from lightning_vrld.inverse.grids import to_kspace
from lightning_vrld.mri.centring import STILL, Moves, find_moves, summed_power
from lightning_vrld.mri.coil_likeness import are_coils
from lightning_vrld.readers.echoes import SURE, find_echoes
from lightning_vrld.readers.reader import Array, Reader
from lightning_vrld.readers.slices import KspaceSlice, NonCartesianSlice

OVERRIDE = "add --data.kspace.as_stored true."


_MOVES: WeakKeyDictionary[Reader[Any], Moves] = WeakKeyDictionary()


def inspect(reader: Reader[KspaceSlice | NonCartesianSlice]) -> Moves:
    """Refuse what is not slices of k-space. Return one set of moves, so that its slices line up."""
    if reader not in _MOVES:
        _MOVES[reader] = _inspect(reader)
    return _MOVES[reader]


def _inspect(reader: Reader[KspaceSlice | NonCartesianSlice]) -> Moves:
    count = reader.header.depth or reader.header.slices
    nearby = range(max(0, count // 2 - 3), min(count, count // 2 + 4))
    energies = np.array([summed_power(reader.read(index).measured()).sum() for index in nearby])
    if not energies.any():
        return STILL
    is_sliced = reader.knows_axes or reader.header.depth
    require(
        is_sliced or not _is_peaked(energies, count // 2 - nearby[0]),
        f"{reader.path} looks like 3-D k-space: most of the signal of its {count} slices is in the "
        "middle one. Name its axes with k for one that is fully sampled, as in --data.axes kchw. "
        f"If they are slices, {OVERRIDE}",
    )
    raw = reader.read(nearby[int(energies.argmax())])
    if isinstance(raw, NonCartesianSlice):
        return STILL
    kspace = raw.measured()
    kspace = kspace / abs(kspace).max()
    require(
        not _is_readouts(summed_power(kspace)),
        f"{reader.path} looks like radial or spiral readouts: each one crosses the centre of "
        f"k-space. Give --data.kspace.trajectory. If it is Cartesian, {OVERRIDE}",
    )
    require(
        reader.knows_axes or not _is_image(kspace),
        f"{reader.path} looks like a complex image, not k-space. Take its centred FFT first, or "
        f"give its magnitude to mri.yaml. If it is k-space, {OVERRIDE}",
    )
    is_bare = count == 1 and not (reader.knows_axes or reader.axes)
    require(
        not is_bare or are_coils(kspace),
        f"{reader.path} looks like {len(kspace)} slices of one coil, as their images have "
        "other detail. Set --data.axes to one letter an axis: shw for slices, or chw for coils.",
    )
    _require_one_echo(raw, reader.path)
    # A header that gives the image's size has already said how long the axes are.
    return find_moves(kspace, may_pad=raw.crop is None)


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
