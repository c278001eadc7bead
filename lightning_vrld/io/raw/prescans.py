"""Tell a surface-coil correction scan from imaging lines that carry the same flag.

ISMRMRD means the flag for a prescan, but the Siemens converter sets it on any readout that was
received at another gain, such as the strong lines of a spin echo.
"""

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.io.raw.readouts import FRAMES, keys_of, most_common


def is_prescan(table: Array) -> Array:
    """Mark the `rescaled` imaging readouts that fit no image, or that measure its lines again."""
    flagged, plain = table["image"] & table["rescaled"], table["image"] & ~table["rescaled"]
    if not flagged.any():
        return flagged
    sizes = keys_of(table, ["coils", "samples"])
    usual = most_common(sizes[plain]) if plain.any() else sizes[flagged][-1]
    kept = flagged & (sizes == usual)
    cells = keys_of(table, ["slice", *FRAMES, "user", "average", "partition", "line"])
    seen = set(cells[plain].tolist())
    if len(seen) == plain.sum():  # Otherwise the counters do not tell readouts apart.
        for sweep in reversed(_sweeps(table, np.flatnonzero(kept))):
            if seen.isdisjoint(cells[sweep].tolist()):
                seen.update(cells[sweep].tolist())
            else:
                kept[sweep] = False
    if plain.any():  # A prescan may have counters of its own, but has fewer lines than an image.
        images = keys_of(table, ["slice", *FRAMES])
        counts = np.bincount(images, plain | kept)
        kept &= counts[images] > 0.75 * counts[images[plain]].min()
    prescan: Array = flagged & ~kept
    return prescan


def _sweeps(table: Array, rows: Array) -> list[Array]:
    """Split rows into unbroken runs that pass through k-space once."""
    restarts = (np.diff(table["line"][rows]) < 0) & (np.diff(table["partition"][rows]) <= 0)
    return np.split(rows, np.flatnonzero(restarts | (np.diff(rows) > 1)) + 1)
