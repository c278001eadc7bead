"""Give a trajectory its scale and its image a size. Files store trajectories in many units."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lightning_vrld.config.scans import MAX_SIDE
from lightning_vrld.core import MIN_SIDE
from lightning_vrld.core.slices import MAX_VALUES, Array, NonCartesianSlice
from lightning_vrld.errors import require

EDGES = (0.5, 1.0, math.pi)
"""Where k-space ends, in the usual units that do not tell the image's size."""
UNITS = {
    f"{turn}/{length}": 1 / (angle * millimetres)
    for turn, angle in (("1", 1), ("rad", 2 * math.pi))
    for length, millimetres in (("mm", 1), ("cm", 10), ("m", 1000))
}
"""Physical units of k-space, in cycles a millimetre."""


@dataclass(frozen=True)
class Placement:
    """How a file's trajectory lies on its images.

    Args:
        scale: From the file's positions to cycles over the image, for each axis.
        shape: The image's (H, W).
        gain: The factor on the data that keeps the brightness, where the image has been resized.
        guessed: Whether nothing but the data gave the size.
        assumed: What was decided, in words.
    """

    scale: tuple[float, ...]
    shape: tuple[int, ...]
    gain: float = 1.0
    guessed: bool = False
    assumed: tuple[str, ...] = ()


def place(
    raw: NonCartesianSlice, size: int | None, path: Path, aspect: tuple[int, ...] = (1, 1)
) -> Placement:
    """Decide from one slice for its whole file.

    `size` is the longer side that was asked for. The sides are in the ratio of `aspect`, unless the
    file or its trajectory gives them.
    """
    reach, step = _reach(raw), _step(raw)
    require(
        reach.min() > 0.01 * reach.max(),
        f"The trajectory of {path} does not span a plane. Give one with kx and ky for each sample.",
    )
    if raw.matrix:
        placement = _resized(_spanning(raw.matrix, reach, step, raw.field), size)
    elif _is_in_cycles(reach, step, size, len(raw.positions)):
        sides = tuple(2 * math.ceil(cycles - 0.25) for cycles in reach)
        placement = _resized(Placement((1.0, 1.0), sides), size)
    else:
        require(
            size or raw.own_trajectory,
            f"The trajectory of {path} reaches {reach.max():.3g}, so it is not in cycles a field "
            "of view. Give the image's side with --data.image_size.",
        )
        # A receiver samples finely enough for the field of view, and few scans skip more than this.
        side = min(2 * reach.max() / step, 2 * len(raw.positions) ** 0.5)
        side = size or max(32, 2 * round(side / 2))
        sides = tuple(round(side * share / max(aspect)) for share in aspect)
        placement = replace(_spanning(sides, reach.max().repeat(2), step), guessed=not size)
    shape = placement.shape
    require(
        MIN_SIDE <= min(shape) <= max(shape) <= MAX_SIDE
        and len(raw.values) * math.prod(shape) <= MAX_VALUES,
        f"{path} gives an image of {shape}, outside the limits of {MIN_SIDE} to {MAX_SIDE} pixels "
        f"a side and {MAX_VALUES} values in all coils. Check its trajectory and data.image_size.",
    )
    return placement


def _reach(raw: NonCartesianSlice) -> Array:
    """Return how far a trajectory goes along each axis, though no readout may end just there."""
    positions = raw.positions.astype(float)
    reach: Array = abs(positions).max(0)
    radius = np.hypot(*(positions / reach.clip(1e-30)).T)
    order = np.lexsort((radius, raw.readouts))
    ends = positions[order[np.diff(raw.readouts[order], append=-1) != 0]] ** 2
    # Spokes and spiral arms end on an ellipse.
    inverse, _, rank, _ = np.linalg.lstsq(ends, np.ones(len(ends)), rcond=0.01)
    is_closed = (inverse * reach**2).min() > 0.25  # The lines of a grid end on two straight edges.
    if rank == 2 < len(ends) and is_closed and abs(ends @ inverse - 1).max() < 0.03:
        reach = np.maximum(reach, inverse**-0.5)
    return reach.max().repeat(2) if reach.min() > 0.97 * reach.max() else reach


def _step(raw: NonCartesianSlice) -> float:
    """Return the distance between a readout's samples, where it runs at full speed."""
    steps = np.hypot(*np.diff(raw.positions.astype(float), axis=0).T)[np.diff(raw.readouts) == 0]
    return float(np.quantile(steps[steps > 0], 0.75)) if steps.any() else math.inf


def _is_in_cycles(reach: Array, step: float, size: int | None, points: int) -> bool:
    """Say whether positions are in cycles a field of view: with no size given, if they can be."""
    acceleration = 4 * reach.prod() / points
    if 2 * reach.max() < MIN_SIDE or acceleration > (200 if step <= 1.5 else 24):
        return False
    return not size or 0.1 <= step <= 1.5 or abs(2 * reach.max() / size - 1) < 0.05


def _spanning(
    shape: tuple[int, ...], reach: Array, step: float, field: tuple[float, ...] = ()
) -> Placement:
    """Scale a trajectory to the k-space of an image of this shape, and of this field in mm."""
    # With no field of view, only a spoke's steps can tell another unit from a usual one.
    spacing = math.inf if field else step
    usual = [_edge(float(far), side, spacing) for far, side in zip(reach, shape, strict=True)]
    edges = [edge or float(far) for edge, far in zip(usual, reach, strict=True)]
    scale = tuple(side / 2 / edge for side, edge in zip(shape, edges, strict=True))
    for unit, cycles in UNITS.items() if field else ():
        physical = tuple(side * cycles for side in field)
        uneven, miss = _doubt(physical, reach, step, shape)
        # Pixels near 1 mm make 1/mm look like a fraction of the matrix, which is more common.
        is_likelier = not usual[0] or (uneven, 2 * miss) < _doubt(scale, reach, step, shape)
        if (
            (not uneven or miss < 0.1)
            and is_likelier
            and not np.allclose(physical, scale, rtol=1e-4)
        ):
            words = f"the trajectory was taken to be in {unit}, by the header's field of view"
            return Placement(physical, shape, assumed=(words,))
    if scale == (1, 1):
        return Placement(scale, shape)
    words = f"the trajectory was taken to end at {edges[0]:.4g}, the edge of k-space"
    return Placement(scale, shape, assumed=(words,))


def _doubt(
    scale: tuple[float, ...], reach: Array, step: float, shape: tuple[int, ...]
) -> tuple[bool, float]:
    """Rank a scale: whether samples are unlike a spoke's, and by what share it misses the edge.

    A spoke's samples are one cycle or half a cycle apart, however far it goes.
    """
    share = float((2 * reach * scale / shape).max())
    is_spaced = min(abs(step * scale[0] * oversampling - 1) for oversampling in (1, 2)) < 1e-3
    return not (is_spaced and 0.6 <= share <= 1.03), abs(share - 1)


def _edge(reach: float, side: int, step: float) -> float | None:
    """Return the usual edge that a trajectory falls just short of, or that its steps lead to."""
    near = [(0.95, edge) for edge in (side / 2, side, *EDGES, side * step / 2, side * step)]
    far = [(0.6, side / 2), (0.9, side), (0.6, EDGES[0]), *((0.9, edge) for edge in EDGES[1:])]
    return next((edge for least, edge in near + far if least <= reach / edge <= 1.03), None)


def _resized(placement: Placement, size: int | None) -> Placement:
    """Give the same field other pixels."""
    factor = size / max(placement.shape) if size else 1
    shape = tuple(max(1, round(side * factor)) for side in placement.shape)
    gain = (math.prod(shape) / max(1, math.prod(placement.shape))) ** 0.5
    return replace(placement, shape=shape, gain=gain)
