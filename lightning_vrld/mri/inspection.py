"""Look at a file as a whole: is it 2-D k-space at all, and where is its centre?"""

from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage

from lightning_vrld.errors import require
from lightning_vrld.inverse.grids import to_kspace
from lightning_vrld.mri.centring import STILL, Moves, find_moves, summed_power
from lightning_vrld.readers.reader import Array, Reader
from lightning_vrld.readers.slices import KspaceSlice

OVERRIDE = "add --data.kspace.as_stored true."


@lru_cache(maxsize=64)
def inspect(reader: Reader[KspaceSlice]) -> Moves:
    """Refuse what is not slices of k-space. Return one set of moves, so that its slices line up."""
    count = reader.header.slices
    nearby = range(max(0, count // 2 - 3), min(count, count // 2 + 4))
    energies = np.array([summed_power(reader.read(index).measured()).sum() for index in nearby])
    if not energies.any():
        return STILL
    require(
        not _is_peaked(energies, count // 2 - nearby[0]),
        f"{reader.path} looks like 3-D k-space: most of the signal of its {count} slices is in the "
        "middle one. Take a centred inverse FFT along that axis first. If they are slices, "
        + OVERRIDE,
    )
    raw = reader.read(nearby[int(energies.argmax())])
    kspace = raw.measured()
    kspace = kspace / abs(kspace).max()
    require(
        not _is_image(kspace),
        f"{reader.path} looks like a complex image, not k-space. Take its centred FFT first, or "
        f"give its magnitude to mri.yaml. If it is k-space, {OVERRIDE}",
    )
    # A header that gives the image's size has already said how long the axes are.
    return find_moves(kspace, may_pad=raw.crop is None)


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
