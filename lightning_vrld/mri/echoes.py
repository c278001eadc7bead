"""Find several echoes that were stored as the lines of one image.

A Pulseq sequence stores them so if it raises the line label at every readout.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage

from lightning_vrld.core.slices import Array

MOST_ECHOES = 16
FEWEST_LINES = 24
TILE = 4
"""Over so many pixels a side, echoes differ by little but a factor."""
SURE, LIKELY, POSSIBLE, ANATOMY = 0.1, 0.3, 0.5, 0.7
"""Limits on `_misfit`. Echoes give up to 0.1, or 0.4 in noise, and real anatomy over 0.7."""


@dataclass(frozen=True)
class Echoes:
    """How a scan's lines divide into echoes.

    Args:
        count: The echoes.
        lines: The lines of each.
        interleaved: Whether the echoes of a line are neighbours. If not, the echoes' lines are.
        bipolar: Whether every other echo has yet to be turned round.
        is_sure: False if only the header speaks for them, and the data are too faint to tell.
    """

    count: int
    lines: int
    interleaved: bool = True
    bipolar: bool = False
    is_sure: bool = True

    def split(self, counters: Array) -> tuple[Array, Array]:
        """Return the line and the echo of each counter, which starts from 0."""
        if self.interleaved:
            return counters // self.count, counters % self.count
        return counters % self.lines, counters // self.lines


def find_echoes(kspace: Array, limit: float, stated: float = 0) -> Echoes | None:
    """Look for echoes along the last axis of k-space (coils, samples, lines).

    `stated` is the number of lines that a header gives. If the data fit it, less proof is needed.
    """
    _, samples, total = kspace.shape
    if not np.isfinite(kspace).all() or not kspace.any():
        return None
    expected = [n for n in range(2, MOST_ECHOES + 1) if total == n * stated]
    fewest = max(FEWEST_LINES, samples / 4)
    counts = [n for n in range(2, MOST_ECHOES + 1) if total % n == 0 and total >= n * fewest]
    energies = np.square(abs(kspace), dtype=float).sum((0, 1))
    for count in (*expected, *reversed(counts)):
        if _each_has_a_centre(energies.reshape(count, -1)):
            return Echoes(count, total // count, interleaved=False)
    if expected:
        return _as_stated(kspace, expected[0])
    for count in counts:
        bipolar = _is_bipolar(kspace, count)
        # Turning lines round gives any symmetric object ghosts, so that needs the most proof.
        if _misfit(_turned(kspace, count) if bipolar else kspace, count) < (
            SURE if bipolar else limit
        ):
            # Four echoes also pass for two, each of which holds two more.
            more = find_echoes(kspace[..., ::count], limit)
            count *= more.count if more else 1
            return Echoes(count, total // count, bipolar=bipolar)
    return None


def _as_stated(kspace: Array, count: int) -> Echoes | None:
    """Judge k-space whose header has lines for just one of so many echoes."""
    found = Echoes(count, kspace.shape[2] // count, bipolar=_is_bipolar(kspace, count))
    kspace, is_clear = _turned(kspace, count) if found.bipolar else kspace, _is_clear(kspace)
    while kspace.shape[2] >= count * FEWEST_LINES:
        if (misfit := _misfit(kspace, count)) < (POSSIBLE if is_clear else LIKELY):
            return found
        if is_clear and misfit > ANATOMY and not found.bipolar:
            return None
        # Noise may hide the edges of a full image, and not those of a coarser one.
        kspace, is_clear = _coarser(kspace, count), False
    return replace(found, is_sure=False)


def _is_clear(kspace: Array) -> bool:
    """Say whether signal outweighs noise, which is all that most points of k-space hold."""
    power = np.square(abs(kspace), dtype=float).sum(0)
    return bool(power.mean() > 10 * np.median(power))


def _coarser(kspace: Array, count: int) -> Array:
    """Keep the central half of the samples, and of each echo's lines."""
    _, samples, total = kspace.shape
    sample, line = divmod(int(abs(kspace).sum(0).argmax()), total)
    lines = total // count // 2
    top, left = max(0, sample - samples // 4), max(0, line // count - lines // 2) * count
    return kspace[:, top : top + samples // 2, left : left + lines * count]


def _turned(kspace: Array, count: int) -> Array:
    """Reverse the samples of every other echo."""
    return np.where(np.arange(kspace.shape[2]) % count % 2, kspace[:, ::-1], kspace)


def _is_bipolar(kspace: Array, count: int) -> bool:
    """Say whether each echo's magnitude is clearly more like the next one's once that is turned."""

    def unlikeness(kspace: Array) -> float:
        power = np.square(abs(scipy.fft.ifft2(_echoes(kspace / abs(kspace).max(), count))))
        smooth = abs(scipy.ndimage.uniform_filter(power, (1, 1, TILE, TILE), mode="wrap")) ** 0.5
        images = (smooth - smooth.mean((2, 3), keepdims=True)).reshape(count, -1)
        images /= np.linalg.norm(images, axis=1, keepdims=True) + 1e-30
        return float(np.square(np.diff(images, axis=0)).sum())

    return unlikeness(_turned(kspace, count)) < 0.9 * unlikeness(kspace)


def _echoes(kspace: Array, count: int) -> Array:
    """Deal the lines of k-space (coils, samples, lines) into (count, coils, samples, lines)."""
    return np.moveaxis(kspace.reshape(*kspace.shape[:2], -1, count), -1, 0)


def _misfit(kspace: Array, count: int) -> float:
    """Say how badly every `count` neighbouring lines pass for one line of as many echoes.

    The image of all lines is then a strip with that many copies of the object. Within a tile, they
    have the same edges and the same coil weights, whatever the echoes' decay and phase. Parts of a
    long object do not. Returns the share of the copies that is left unexplained, or infinity if
    there are none, as with phase oversampling.
    """
    measured = kspace.any((0, 1)).reshape(-1, count)
    if (measured != measured[:, :1]).any():  # The copies would be those of undersampling.
        return math.inf
    kspace = kspace / abs(kspace).max()
    power = np.square(abs(_parts(kspace, count))).sum(1)
    whole = power.sum(0)
    bright = whole >= np.quantile(whole, 0.9)
    if np.median(power.max(0)[bright] / whole[bright]) > 0.995:
        return math.inf
    low, high = np.quantile(whole.sum(0), (0.15, 0.85))
    if low > 0.7 * high:  # A uniform bar that is as long as several parts has copies of its ends.
        return math.inf
    # Anything that is smooth along the lines looks like its neighbours, so only edges count.
    copies = np.square(abs(_tiles(_parts(_edges(kspace), count)))).sum(2)
    echoes = _edges(_echoes(kspace, count))
    tiles = _tiles(scipy.fft.ifft2(echoes, norm="ortho"))
    total = np.square(abs(tiles)).sum((1, 2))
    unexplained = total - np.linalg.eigvalsh(tiles @ tiles.conj().mT)[:, -1]
    in_copies = copies.sum(1) - copies.max(1)
    # The weakest tiles show how much of each is noise.
    strong, weak = total >= np.quantile(total, 0.9), total <= np.quantile(total, 0.25)
    signal = in_copies[strong].mean() - in_copies[weak].mean()
    if signal <= max(0.03 * total[strong].mean(), in_copies[weak].mean() / 2):
        return math.inf
    return float(max(0, unexplained[strong].mean() - unexplained[weak].mean()) / signal)


def _each_has_a_centre(energies: Array) -> bool:
    """Say whether blocks of lines (blocks, lines) all peak sharply, at the same inner line."""
    peaks, lines = energies.argmax(1), energies.shape[1]
    is_inner = lines / 8 <= peaks.min() <= peaks.max() <= lines * 7 / 8
    usual = [np.median(block[block > 0]) if block.any() else np.inf for block in energies]
    is_sharp = (energies.max(1) > 20 * np.array(usual)).all()
    return bool(is_inner and is_sharp and np.ptp(peaks) <= 2)


def _edges(kspace: Array) -> Array:
    """Filter k-space (..., samples, lines) for edges that cross the lines, and against noise."""
    power = np.square(abs(kspace)).reshape(-1, *kspace.shape[-2:]).sum(0)
    centre = np.unravel_index(power.argmax(), power.shape)
    kx, ky = ((np.arange(n) - at) / n for n, at in zip(power.shape, centre, strict=True))
    weights = ky * np.sqrt(abs(kx[:, None])) * np.exp(-(kx[:, None] ** 2 + ky**2) / 0.1)
    filtered: Array = kspace * weights.astype(np.float32)
    return filtered


def _parts(kspace: Array, count: int) -> Array:
    """Cut the strip that k-space (coils, samples, lines) gives into (count, coils, H, W)."""
    strip = scipy.fft.ifft2(kspace, norm="ortho")
    return np.moveaxis(strip.reshape(*strip.shape[:2], count, -1), 2, 0)


def _tiles(images: Array) -> Array:
    """Cut (echoes, coils, H, W) into (tiles, echoes, values)."""
    count, coils, height, width = images.shape
    down, across = max(1, height // TILE), width // TILE
    cut = images[:, :, : down * TILE, : across * TILE].reshape(count, coils, down, -1, across, TILE)
    return cut.transpose(2, 4, 0, 1, 3, 5).reshape(down * across, count, -1)
