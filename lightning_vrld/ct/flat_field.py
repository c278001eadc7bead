"""Flat-field correction: from a row's counts, flats and darks to its line integrals."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from lightning_vrld.core.slices import Array, Field, SinogramSlice, line_integrals, transmission
from lightning_vrld.ct.air import OPAQUE, contrast, outline
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.errors import require

DRIFT = 0.01
"""Flats from before and after a scan that differ by less are one series."""


def corrected(raw: SinogramSlice, path: Path) -> SinogramSlice:
    """Apply whichever of the flats and darks a slice has, without their bad frames."""
    views, flats, darks, said = raw.values, raw.flats, raw.darks, list(raw.assumed)
    if not (field := flats or darks):
        return raw
    raw = replace(raw, flats=None, darks=None)
    if _is_corrected(views, field) or (flats and _lacks_pattern(views, flats, darks)):
        said = [words for words in said if not words.startswith(("the flats", "the darks"))]
        return replace(raw, assumed=(*said, "the views were taken to be corrected already"))

    with np.errstate(all="ignore"):
        if darks:
            signal = _signal(_typical(views))
            darks = _sound("darks", darks, _are_dark(darks, signal), signal, said)
        dark = _dark_level(darks, raw.seconds)
        require(
            not darks or np.mean((views != 0) & (views < 0.93 * dark - 20)) < 0.01,
            f"{path} has darks that are brighter than its views, as if they were flats or sums. "
            "Set --data.sinogram.darks to other ones, to their level, or to none.",
        )
        if not flats:
            return replace(raw, values=(views - dark).astype(np.float32), assumed=tuple(said))
        require(
            not _are_clipped(flats.frames, views),
            f"{path} has flats that are all saturated. Set --data.sinogram.flats to some of a "
            "shorter exposure, or to none.",
        )
        if _exposures_differ(raw.seconds, flats.seconds):
            exposure = np.median(raw.seconds)  # type: ignore[arg-type]
            views = _scaled(Field(views, raw.seconds), darks, exposure)
            flats = Field(_scaled(flats, darks, exposure), places=flats.places)
            dark = np.zeros(1, np.float32)
            said.append("the flats and views were brought to one exposure time")
        offset = np.median(np.atleast_2d(dark), 0)
        view = _typical(views) - offset
        is_open = _are_open(flats.frames - offset, view)
        is_lit = _signal(view) > 5 * noise_level(np.nan_to_num(views)) + 0.1 * offset.mean()
        require(
            is_open.any() or not is_lit,
            f"{path} has flats that show no beam. Set --data.sinogram.flats to other ones, or to "
            "none.",
        )
        flat = _flat_level(_sound("flats", flats, is_open, _signal(view), said), len(views))
        if flat.ndim == 2:
            said.append("the flats were interpolated over the scan, as the beam changed")
        share, counts = transmission(views, dark, flat)
        return replace(raw, values=line_integrals(share), counts=counts, assumed=tuple(said))


def is_shaded(raw: SinogramSlice, integrals: Array) -> bool:
    """Say whether a slice's flats have a shadow that its views lack.

    There its integrals (views, detectors) fall below those of the air at the ends, by as much as
    the flats are dim.
    """
    views, span = outline(integrals), contrast(integrals)
    if not (span and raw.flats) or raw.flats.frames.shape[1] != integrals.shape[1]:
        return False
    beam = _typical(raw.flats.frames) - (_typical(raw.darks.frames) if raw.darks else 0)
    dimness = line_integrals(outline(beam[None])[0])
    ends = np.median(views[:, [0, -1]], 0)
    # The higher end is air if the other agrees with it, or if the flats do.
    if min(np.ptp(ends), abs(ends.max())) > 0.1 * span:
        return False
    depth = min(0, ends.max()) - np.quantile(views, 0.25, 0)
    is_deep = depth > 0.15 * span + 2 * noise_level(integrals)
    is_dim = dimness - dimness[[0, -1][ends.argmax()]] > 0.7 * depth
    return bool(np.sum(is_deep & is_dim) > 2)


def _typical(views: Array) -> Array:
    """Return the median view (detectors,)."""
    return np.asarray(np.median(np.nan_to_num(views[:: max(1, len(views) // 64)]), 0))


def _signal(view: Array) -> float:
    """Return the counts of a view's brighter rays."""
    return float(np.quantile(view, 0.9))


def _is_corrected(views: Array, field: Field) -> bool:
    """Say whether views are small fractions, where a flat or dark field has counts."""
    is_small = abs(_typical(views)).max() < OPAQUE < np.median(np.nan_to_num(field.frames))
    return bool(is_small and (np.nan_to_num(views) % 1).any())


def _lacks_pattern(views: Array, flats: Field, darks: Field | None) -> bool:
    """Say whether the elements' gains, which all flats show alike, are absent from the views."""
    if len(flats.frames) < 2 or views.shape[1] < 32:
        return False
    dark = _typical(darks.frames) if darks else 0
    parts = (_typical(frames) - dark for frames in (flats.frames[::2], flats.frames[1::2], views))
    with np.errstate(all="ignore"):
        even, odd, view = (np.diff(np.log(part), 2) for part in parts)
        is_known = np.isfinite(even + odd + view)
        even, odd, view = even[is_known], odd[is_known], view[is_known]
        if is_known.mean() < 0.5 or np.median(abs(even - odd)) >= 0.15 * np.median(abs(even + odd)):
            return False
        # Under the object's own detail, a faint pattern may be there or not.
        return bool(np.median(abs(view)) < 0.3 * np.median(abs(even)))


def _are_clipped(flats: Array, views: Array) -> bool:
    """Say whether part of every flat (frames, detectors) is at the top of a converter's range.

    A level that views reach as well is only the white of frames that were corrected before.
    """
    top = float(np.nan_to_num(flats).max())
    is_full = flats.size > 1 and top in {2**bits - 1 for bits in range(10, 21)}
    return (
        is_full and np.mean((flats == top).all(0)) > 0.05 and _signal(_typical(views)) < 0.8 * top
    )


def _exposures_differ(of_views: Array | None, of_flats: Array | None) -> bool:
    if of_views is None or of_flats is None:
        return False
    return bool(np.ptp(np.r_[of_views, of_flats]) > DRIFT * of_views.max())


def _scaled(field: Field, darks: Field | None, exposure: float) -> Array:
    """Return the counts (frames, detectors) above the dark level that one exposure would give."""
    assert field.seconds is not None
    beams = field.frames - _dark_level(darks, field.seconds)
    return np.asarray(beams * exposure / field.seconds[:, None], np.float32)


def _sound(kind: str, field: Field, is_fit: Array, signal: float, said: list[str]) -> Field:
    """Keep the frames that are fit and agree with each other, and add to what is `said`."""
    field, is_sound = _agreed(field, is_fit if is_fit.any() else ~is_fit, signal)
    if bad := np.sum(~is_sound):
        said.append(f"{bad} of {len(is_sound)} {kind} were bad, and were left out")
    return field.only(is_sound)


def _are_dark(darks: Field, signal: float) -> Array:
    """Mark the darks (frames,) that were read out, and that the beam did not reach."""
    levels = np.nan_to_num(darks.frames, posinf=0, neginf=0).mean(1)
    # All zeros is a dropped frame, unless the camera has no offset.
    has_offset = ((levels > 1) & (levels < 0.3 * signal)).any()
    is_read = np.isfinite(darks.frames).any(1) & (darks.frames.any(1) | ~has_offset)
    exposures = np.ones(len(levels)) if darks.seconds is None else darks.seconds
    # A longer exposure gathers more dark current.
    lowest = np.where(is_read & (exposures > 0.9 * exposures[:, None]), levels, np.inf).min(1)
    is_dark: Array = is_read & (levels - lowest <= 0.05 * abs(signal - lowest))
    return is_dark


def _are_open(beams: Array, view: Array) -> Array:
    """Mark the flats (frames,) that show the beam alone. All counts are above the dark level."""
    smooth = ndimage.median_filter(np.nan_to_num(beams), (1, 5), mode="mirror")
    is_open: Array = np.quantile(smooth, 0.9, 1) > 0.02 * _signal(view)
    levels = smooth.mean(1)
    is_saturated = np.ptp(smooth, axis=1) <= 0.01 * levels
    if is_open.any():
        is_open &= ~is_saturated | (levels <= 1.2 * np.median(levels[is_open]))
    if is_open.sum() < 2 or not _signal(view) > 0:
        return is_open
    # A frame in which the sample stood is shaded as the views are.
    brightest = smooth[is_open].max(0)
    lit = brightest > 0.5 * np.median(brightest)
    shaded = _shading(ndimage.median_filter(view, 5, mode="mirror")[None, lit], brightest[lit])
    shading = _shading(smooth[:, lit], brightest[lit])
    # In a dim beam, noise alone shades every frame somewhat.
    noise = 4 * noise_level(np.nan_to_num(beams)) / np.median(brightest)
    is_clear: Array = is_open & (shading < max(shaded / 2, 0.1 + noise))
    return is_clear if is_clear.any() else is_open


def _shading(frames: Array, beam: Array) -> Array:
    """Return how much of the beam (detectors,) is lost in the darkest part of each frame."""
    low, high = np.quantile(frames / beam, (0.02, 0.98), 1)
    shading: Array = 1 - low / high
    return shading


def _agreed(field: Field, is_sound: Array, signal: float) -> tuple[Field, Array]:
    """Compare each frame with those taken beside it. Mend its zingers, or else mark it as bad."""
    frames, is_sound = field.frames.copy(), is_sound.copy()
    labels = [part for part in (field.places, field.seconds) if part is not None]
    series = np.unique(np.c_[np.zeros(len(frames)), *labels], axis=0, return_inverse=True)[1]
    for number in np.unique(series):
        members = np.flatnonzero((series == number) & is_sound)
        if len(members) < 3:
            continue
        usual = np.nanmedian(frames[members], 0)
        misses = abs(frames[members] - usual)
        # The signal's own share allows for a beam that flickers, and for noise in bright columns.
        scatter = np.nanquantile(misses, 0.5 + 0.5 / len(members))
        is_off = ~(misses <= 10 * scatter + 0.03 * np.maximum(abs(usual), abs(signal)))
        frames[members] = np.where(is_off, usual, frames[members])
        is_bad = is_off.mean(1) > 0.25
        is_sound[members] = ~is_bad | is_bad.all()
    return replace(field, frames=frames), is_sound


def _dark_level(darks: Field | None, seconds: Array | None) -> Array:
    """Return the dark level (detectors,), or (frames, detectors) where it follows the exposure."""
    if not darks:
        return np.zeros(1, np.float32)
    if (
        seconds is None
        or darks.seconds is None
        or np.ptp(darks.seconds) < 0.1 * darks.seconds.max()
    ):
        return np.asarray(darks.frames.mean(0))
    return _interpolated(darks.frames, darks.seconds, seconds)


def _flat_level(flats: Field, views: int) -> Array:
    """Return the flat (detectors,), or one for each view where the beam changed between series."""
    mean: Array = flats.frames.mean(0)
    if flats.places is None or not np.ptp(flats.places):
        return mean
    flat = _interpolated(flats.frames, flats.places, np.arange(views) + 0.5)
    change = ndimage.uniform_filter1d(flat - mean, 9, 1) / mean.mean()
    error = np.median(abs(np.diff(flat[0] - mean))) / mean.mean()
    return flat if np.sqrt(np.nanmean(change**2, 1)).max() > DRIFT + error else mean


def _interpolated(frames: Array, at: Array, wanted: Array) -> Array:
    """Interpolate between the means of the frames (frames, detectors) that share a value `at`."""
    known = np.unique(at)
    means = np.stack([frames[at == value].mean(0) for value in known])
    weights = np.stack([np.interp(wanted, known, one) for one in np.eye(len(known))], 1)
    return np.asarray(weights @ means, np.float32)


def fields_among(frames: Array) -> tuple[Array, Array]:
    """Mark (frames,) the flats and the darks that were saved before or after the views.

    `frames` (frames, detectors) are counts, in the order in which they were taken.
    """
    smooth = ndimage.uniform_filter1d(ndimage.median_filter(frames, (1, 3)), 3, 1).astype(float)
    brightest = smooth.max(0)
    lit = brightest > 0.5 * np.median(brightest)
    with np.errstate(all="ignore"):
        shading, levels = _shading(smooth[:, lit], brightest[lit]), smooth.mean(1)
    usual = np.median(shading)
    is_dark = (levels < 0.5 * np.median(levels)) & (
        np.ptp(smooth, axis=1) < 0.1 * np.median(levels)
    )
    is_flat = (shading < 0.25 * usual) & (usual > 0.1) & ~is_dark
    views = np.flatnonzero(~(is_flat | is_dark))
    is_outside = np.ones(len(frames), bool)
    if len(views) < len(frames) / 2:
        return ~is_outside, ~is_outside
    is_outside[views[0] : views[-1] + 1] = False
    # An object that turns out of view fades. One that is taken out is gone at once.
    is_outside[: views[0]] &= shading[views[0]] > usual / 2
    is_outside[views[-1] :] &= shading[views[-1]] > usual / 2
    return is_flat & is_outside, is_dark & is_outside
