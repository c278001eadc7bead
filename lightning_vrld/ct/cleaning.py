"""Mend a slice's line integrals, and say what was done."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lightning_vrld.ct.air import Air
from lightning_vrld.ct.faults import (
    blank_views,
    dead_columns,
    failing_columns,
    filled,
    stripes,
    turns_enough,
    zingers,
)
from lightning_vrld.ct.settings import SinogramSettings
from lightning_vrld.readers.reader import Array
from lightning_vrld.readers.sinograms import NO_COUNTS, SinogramSlice


def cleaned(raw: SinogramSlice, settings: SinogramSettings, span: float) -> SinogramSlice:
    """Mask faulty rays, and take out stripes and the air's level. `span` is the scan's contrast.

    A masked ray has no counts, and so no weight. Its value is filled in for FBP alone.
    """
    is_blank = blank_views(raw.values) & (settings.mask_dead and raw.counts is not None)
    if raw.counts is None or not is_blank.any():
        return _cleaned(raw, settings, span)
    # Their neighbours stand in for views with no beam, so that no other fault is sought in them.
    nearest = ndimage.distance_transform_edt(is_blank, return_indices=True)[1][0]
    raw = replace(raw, values=raw.values[nearest], counts=raw.counts[nearest])
    raw = _cleaned(raw, settings, span)
    assert raw.counts is not None
    said = f"no weight was given to {is_blank.sum()} of the views, as the beam was off"
    return replace(raw, counts=raw.counts * ~is_blank[:, None], assumed=(*raw.assumed, said))


def _cleaned(raw: SinogramSlice, settings: SinogramSettings, span: float) -> SinogramSlice:
    values, bad, said = raw.values, np.zeros(raw.values.shape, bool), []
    assert raw.angles is not None
    turns = turns_enough(raw.angles)
    if settings.mask_dead:
        if raw.counts is not None and raw.counts.any():
            bad = (raw.counts <= 0) | (abs(values - NO_COUNTS) < 1e-4)
            bad |= failing_columns(values, bad)
        bad |= dead_columns(filled(values, bad), span, raw.centre, turns)
        values, columns = filled(values, bad), np.flatnonzero(bad.all(0))
        if len(columns):
            said.append(f"no weight was given to dead {_columns(columns)}")
        if rest := bad.sum() - len(columns) * len(bad):
            rays = f"{rest} ray{'s' * int(rest > 1)}"
            said.append(f"no weight was given to {rays} with no counts or no finite value")
    if settings.mask_zingers and (bright := zingers(values, span)).any():
        bad |= bright
        values = filled(values, bad)
        said.append(f"no weight was given to {bright.sum()} zinger{'s' * int(bright.sum() > 1)}")
    if settings.remove_stripes and turns and (offsets := stripes(values, span, raw.centre)).any():
        values = values - offsets
        said.append(f"stripes were removed from {_columns(np.flatnonzero(offsets))}")
    levels = settings.level_air is not False
    air = Air.of(values, span).level(values.shape[1], span) if levels else None
    if air is not None:
        values = values - air
        said.append(f"the air was brought to 0, from {air.mean():.3g} on average")
    counts = raw.counts
    if bad.any():
        counts = ~bad * (np.float32(1) if counts is None else counts)
    return replace(raw, values=values, counts=counts, assumed=(*raw.assumed, *said))


def _columns(numbers: Array) -> str:
    listed = ", ".join(map(str, numbers[:6])) + (
        f" and {len(numbers) - 6} more" if len(numbers) > 6 else ""
    )
    return f"column{'s' * (len(numbers) > 1)} {listed}"
