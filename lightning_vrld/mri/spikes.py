"""Find RF spikes in k-space, and fill their places from the samples around them.

Along a readout, the image lies in some places and in some mixes of the coils, and a spike in all
alike. So the readouts' covariance predicts each sample from its neighbours, and a spike stands out
by its miss even where the signal is stronger than it is.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from scipy import ndimage

from lightning_vrld.core.fits import Fit
from lightning_vrld.core.grids import has_gaps
from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import require

HEIGHT = 16.0
"""How many times the square miss of the samples nearby a spike's must be."""
NEARBY = 32
MOST = 64
"""The most samples that are taken for spikes."""

Given = Literal[0] | list[list[int]] | None


def despiked_grid(raw: KspaceSlice, given: Given) -> KspaceSlice:
    """Mend centred k-space. Its spikes are named by their row and column."""
    values = raw.measured()
    points = (values != 0).any(0)
    gaps = [has_gaps(torch.from_numpy(points.any(axis))) for axis in (1, 0)]
    if is_turned := gaps[0] and not gaps[1]:
        values, points = values.swapaxes(1, 2), points.T
    rows, columns = np.flatnonzero(points.any(1)), np.flatnonzero(points.any(0))
    offsets = np.meshgrid(rows - len(points) // 2, columns - points.shape[1] // 2)
    names = np.stack(np.meshgrid(rows, columns)[:: -1 if is_turned else 1], -1)
    block = np.s_[:, rows, columns[:, None]]
    lines, fits = _despiked(
        values[block], np.stack(offsets, -1) * 1.0, names, given, "row and column"
    )
    if lines is None:
        return raw
    values = values.copy()
    values[block] = lines
    return replace(raw, values=values.swapaxes(1, 2) if is_turned else values, fits=fits)


def despiked_readouts(
    raw: NonCartesianSlice, scale: tuple[float, ...], given: Given
) -> NonCartesianSlice:
    """Mend readouts, whose positions `scale` turns into cycles. Spikes are named by number."""
    counts = np.bincount(raw.readouts)
    order = np.argsort(raw.readouts, kind="stable")
    is_sample = np.arange(counts.max()) < counts[:, None]
    lines = np.zeros((len(raw.values), *is_sample.shape), np.complex64)
    positions = np.zeros((*is_sample.shape, 2))
    lines[:, is_sample], positions[is_sample] = raw.values[:, order], raw.positions[order] * scale
    names = np.moveaxis(np.indices(is_sample.shape), 0, -1)
    mended, fits = _despiked(lines, positions, names, given, "readout and sample")
    if mended is None:
        return raw
    return replace(raw, values=mended[:, is_sample][:, order.argsort()], fits=fits)


def _despiked(
    lines: Array, positions: Array, names: Array, given: Given, unit: str
) -> tuple[Array | None, tuple[Fit, ...]]:
    """Mend readouts (coils, readouts, samples), with positions and names (readouts, samples, 2)."""
    measured, scale = (lines != 0).any(0), abs(lines).max(initial=0)
    is_spike = np.zeros_like(measured)
    for name in given or ():
        is_named = (names == name).all(-1) & measured
        require(is_named.any(), f"data.kspace.spikes has {name}, which is no measured {unit}.")
        is_spike |= is_named
    if not is_spike.any() and (given is not None or measured.sum() < 8 * NEARBY):
        return None, ()
    lines = mended = lines / scale
    is_tame = _over_usual(_power(lines), positions) < 3 * HEIGHT  # Or a spike would hide itself.
    while True:
        precision = _precision(mended * (is_tame & ~is_spike), measured.mean() > 0.9)
        mended = _filled(lines, is_spike, precision)
        if (
            given is not None
            or not (more := _found(mended, precision, positions) & ~is_spike).any()
        ):
            break
        if (is_spike := is_spike | more).sum() > MOST:  # These are not spikes, but the object.
            return None, ()
    if not (count := is_spike.sum()):
        return None, ()
    words = f"{count} sample{'s' * int(count > 1)} of RF spikes "
    words += f"{'were' if count > 1 else 'was'} filled in from the samples nearby"
    return mended * scale, (Fit("spikes", names[is_spike], unit, words),) * (given is None)


def _precision(lines: Array, is_whole: bool) -> Array:
    """Return the inverse covariance (samples, coils, coils) of the coils, along the image."""
    coils, _, samples = lines.shape
    energies = (abs(lines) ** 2).sum((0, 2), keepdims=True)
    images = np.fft.ifft(lines / np.sqrt(energies + 1e-30)).transpose(2, 0, 1)
    covariance = images @ images.conj().swapaxes(1, 2)
    # Readouts with gaps show no places, and only the coils are left to go by.
    width = samples / 50 if is_whole else 2 * samples
    covariance = ndimage.gaussian_filter1d(covariance, width, 0, mode="wrap").astype(complex)
    floor = 1e-3 * np.trace(covariance.mean(0)).real / coils
    return np.linalg.inv(covariance + floor * np.eye(coils))


def _weighed(lines: Array, precision: Array) -> Array:
    return np.fft.fft((precision @ np.fft.ifft(lines).transpose(2, 0, 1)).transpose(1, 2, 0))


def _filled(lines: Array, is_spike: Array, precision: Array) -> Array:
    """Give the marked (readouts, samples) their likeliest values."""
    filled, lags = lines * ~is_spike, np.fft.fft(precision, axis=0) / len(precision)
    for line in np.flatnonzero(is_spike.any(1)):
        places = np.flatnonzero(is_spike[line])
        pulls = _weighed(filled[:, [line]], precision)[:, 0, places].T
        matrix = lags[places[:, None] - places].swapaxes(1, 2).reshape(pulls.size, -1)
        filled[:, line, places] = -np.linalg.solve(matrix, pulls.ravel()).reshape(pulls.shape).T
    return np.asarray(filled)


def _found(lines: Array, precision: Array, positions: Array) -> Array:
    """Mark (readouts, samples) the clearest spike of each readout, if it has any."""
    measured, pulls = (lines != 0).any(0), _weighed(lines, precision)
    misses = (pulls.conj() * np.tensordot(np.linalg.inv(precision.mean(0)), pulls, 1)).sum(0).real
    misses, powers = (_over_usual(part, positions) for part in (misses * measured, _power(lines)))
    least = HEIGHT * (1 + 2 / len(lines))  # With few coils, chance peaks are higher.
    is_peak = (ndimage.maximum_filter1d(misses, 9) == misses) & (misses > least)
    is_peak &= np.linalg.norm(positions, axis=-1) > 2.5
    places, readouts = positions[measured], np.nonzero(measured)[0]
    miss, power, found = misses[measured], powers[measured], np.zeros_like(measured)
    for peak in map(tuple, np.argwhere(is_peak)[np.argsort(-misses[is_peak])[: 2 * MOST]]):
        gaps = [np.square(places - side * positions[peak]).sum(1) for side in (1, -1)]
        gaps[0][readouts == peak[0]] = np.inf  # A spike spoils the misses of its own readout.
        near, opposite = (gap.argpartition(NEARBY)[:NEARBY] for gap in gaps)
        height = misses[peak] / np.median(miss[near])
        # A pattern in the object peaks in the next readouts and across the centre too, and its
        # neighbours foresee much of it.
        is_alone = misses[peak] > 4 * miss[np.r_[near, opposite]].max()
        is_unforeseen = height > 0.2 * powers[peak] / np.median(power[near])
        found[peak] = height > least and is_alone and is_unforeseen and not found[peak[0]].any()
    return found


def _power(lines: Array) -> Array:
    return np.asarray((abs(lines) ** 2).sum(0))


def _over_usual(power: Array, positions: Array) -> Array:
    """Divide power (readouts, samples) by its median at the same distance from the centre."""
    depths, measured = 4 * np.log1p(np.linalg.norm(positions, axis=-1)), power > 0
    rings, numbers = np.unique(depths[measured].round(), return_inverse=True)
    medians = ndimage.median(power[measured], numbers, np.arange(len(rings)))
    return np.asarray(power / np.exp(np.interp(depths, rings, np.log(medians))))
