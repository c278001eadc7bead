"""The compiled loops of CT on a CPU: Joseph's method, its adjoint, and FBP's back-projection.

A ray meets row r at column `start + r * stride`. Rays that run closer to the rows are served by the
same loops, on the transposed image. Two chains go through at once. The loops release the GIL, and
no sum depends on how threads share them.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from lightning_vrld.core.slices import Array

BAND = 16
"""The rows that all rays cross before the next ones are loaded. They stay in the level 2 cache."""
TILE = 256
"""The rays that cross a band together. They stay in the level 1 cache."""


def _compiled(signature: str) -> Callable[[Any], Any]:
    """Compile once, and keep the code on disk if there is anywhere to write it."""

    def decorate(function: Any) -> Any:
        # NaN keeps its meaning, so that a chain which diverges is seen to.
        options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        try:
            return numba.njit(signature, cache=True, **options)(function)
        except (RuntimeError, OSError):
            return numba.njit(signature, **options)(function)

    return decorate


def _sample_adder(_: Any, target: Any, i: Any, source: Any, j: Any, fraction: Any) -> Any:
    """Do `target[i] += source[j] * (1, 1, fraction, fraction)` on contiguous float32 (n, 4).

    It is spelt out as one vector operation, which numba does not find by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        four = ir.VectorType(ir.FloatType(), 4)

        def row(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            return builder.gep(builder.bitcast(data, four.as_pointer()), [values[n + 1]])

        weights = ir.Constant(four, [1.0] * 4)
        for lane in (2, 3):
            weights = builder.insert_element(weights, values[4], ir.IntType(32)(lane))
        term = builder.fmul(builder.load(row(2), align=4), weights, flags=["contract"])
        total = builder.fadd(builder.load(row(0), align=4), term, flags=["contract"])
        builder.store(total, row(0), align=4)

    return numba.void(target, i, source, j, fraction), generate


_add_sample: Any = intrinsic(_sample_adder)


@_compiled("f4(f4, f4)")
def _clamped(at: Any, last: Any) -> Any:
    """Keep a place within [0, last], even NaN: nothing else checks the indices."""
    at = at if at > 0 else np.float32(0)
    return at if at < last else last


@_compiled("void(f4[:, :, ::1], i8, f4[::1], f4[::1], f4[:, ::1], b1)")
def _cross(cells: Array, top: int, starts: Array, strides: Array, sums: Array, back: bool) -> None:
    """Add a band's cells (rows, W + 2, 4) to the rays' sums (rays, 4) or, `back`, the other way.

    Cell c lies between columns c - 1 and c. It holds each chain's value on its left, and then each
    chain's rise across it. The band begins at row `top`.
    """
    last, ends = np.float32(cells.shape[1] - 1), (np.float32(top), np.float32(top + len(cells) - 1))
    places, fractions = np.empty(TILE, np.int32), np.empty(TILE, np.float32)

    def misses(ray: int) -> bool:
        a, b = starts[ray] + ends[0] * strides[ray], starts[ray] + ends[1] * strides[ray]
        return bool(max(a, b) < -1 or min(a, b) > last + 1)

    for first in range(0, len(starts), TILE):
        low, high = first, min(first + TILE, len(starts))
        while low < high and misses(low):
            low += 1
        while low < high and misses(high - 1):
            high -= 1
        start, stride, ray_sums = starts[low:high], strides[low:high], sums[low:high]
        for row in range(len(cells)):
            line, depth = cells[row], np.float32(top + row)
            for ray in range(len(start)):  # A loop of its own, so that it is vectorised.
                at = _clamped(start[ray] + depth * stride[ray], last)
                places[ray] = np.int32(at)
                fractions[ray] = at - np.float32(np.int32(at))
            if back:
                for ray in range(len(start)):
                    _add_sample(line, places[ray], ray_sums, ray, fractions[ray])
            else:
                for ray in range(len(start)):
                    _add_sample(ray_sums, ray, line, places[ray], fractions[ray])


@_compiled("void(f4[:, :], f4[:, ::1], b1)")
def _exchange(band: Array, lines: Array, back: bool) -> None:
    """Copy an image's band (rows, W) into `lines` (rows, W + 3) from column 1, or add it back."""
    rows, width = band.shape
    if band.strides[1] <= band.strides[0]:
        for row in range(rows):
            for column in range(width):
                if back:
                    band[row, column] += lines[row, column + 1]
                else:
                    lines[row, column + 1] = band[row, column]
        return
    for column in range(width):  # A transposed image is walked in the order of its memory too.
        for row in range(rows):
            if back:
                band[row, column] += lines[row, column + 1]
            else:
                lines[row, column + 1] = band[row, column]


@_compiled("void(f4[:, :, :], f4[::1], f4[::1], f4[:, :])")
def project(images: Array, starts: Array, strides: Array, sums: Array) -> None:
    """Sum one or two images (chains, H, W) along rays, into `sums` (chains, rays)."""
    chains, height, width = images.shape
    lines = np.zeros((2, BAND, width + 3), np.float32)
    cells = np.empty((BAND, width + 2, 4), np.float32)
    shifted, parts = starts + np.float32(1), np.zeros((len(starts), 4), np.float32)
    for top in range(0, height, BAND):
        rows = min(BAND, height - top)
        for chain in range(chains):
            _exchange(images[chain, top : top + rows], lines[chain], False)
        for row in range(rows):
            one, two, cell = lines[0, row], lines[1, row], cells[row].reshape(-1)
            for n in range(width + 2):
                cell[4 * n], cell[4 * n + 2] = one[n], one[n + 1] - one[n]
                cell[4 * n + 1], cell[4 * n + 3] = two[n], two[n + 1] - two[n]
        _cross(cells[:rows], top, shifted, strides, parts, False)
    for chain in range(chains):
        for ray in range(len(starts)):
            sums[chain, ray] = parts[ray, chain] + parts[ray, 2 + chain]


@_compiled("void(f4[:, :, :], f4[::1], f4[::1], f4[:, :], i8, i8)")
def add_adjoint(
    images: Array, starts: Array, strides: Array, sums: Array, first: int, end: int
) -> None:
    """Add the adjoint of `project` to the images' rows from `first` up to `end`."""
    chains, _, width = images.shape
    lines = np.empty((2, BAND, width + 3), np.float32)
    cells = np.empty((BAND, width + 2, 4), np.float32)
    shifted, parts = starts + np.float32(1), np.zeros((len(starts), 4), np.float32)
    for chain in range(chains):
        for ray in range(len(starts)):
            parts[ray, chain] = parts[ray, 2 + chain] = sums[chain, ray]
    for top in range(first, end, BAND):
        rows = min(BAND, end - top)
        cells.fill(0)
        _cross(cells[:rows], top, shifted, strides, parts, True)
        for row in range(rows):
            one, two, cell = lines[0, row], lines[1, row], cells[row].reshape(-1)
            for n in range(width):
                one[n + 1] = cell[4 * n + 2] + (cell[4 * n + 4] - cell[4 * n + 6])
                two[n + 1] = cell[4 * n + 3] + (cell[4 * n + 5] - cell[4 * n + 7])
        for chain in range(chains):
            _exchange(images[chain, top : top + rows], lines[chain], True)


@_compiled("void(f4[:, ::1], f4[::1], f4[::1], f4[:, ::1], f8[::1], f4, f4, f4)")
def back_project(
    image: Array,
    downs: Array,
    rights: Array,
    views: Array,
    angles: Array,
    spacing: float,
    centre: float,
    nearness: float,
) -> None:
    """Add filtered views (views, detectors) to an image (H, W), pixel by pixel, as FBP does.

    `downs` (H,) and `rights` (W,) lead from the axis to the pixels, and `nearness` is one over the
    source's distance. Each view has one zero before it and two after, which `centre` counts.
    """
    one, last = np.float32(1), np.float32(views.shape[1] - 2)
    for view in range(len(views)):
        cos, sin, values = (
            np.float32(np.cos(angles[view])),
            np.float32(np.sin(angles[view])),
            views[view],
        )
        for row in range(len(downs)):
            line, down = image[row], downs[row]
            for column in range(len(rights)):
                zoom = one / (one - (rights[column] * sin + down * cos) * nearness)
                at = (rights[column] * cos - down * sin) * zoom / spacing + centre
                at = _clamped(at, last)
                left = np.uint32(at)
                rise = values[left + np.uint32(1)] - values[left]
                line[column] += (values[left] + (at - np.float32(left)) * rise) * zoom * zoom
