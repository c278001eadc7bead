"""Pack a slice's maps for the report, as numbers and within a budget. `page/maps.js` unpacks."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from lightning_vrld.uncertainty.error_bar import Image

PAGE_BYTES = 22_000_000
"""For all maps together, so that the page opens quickly and can be mailed."""
LEAST_BYTES = 16_000
"""A slice gets this much however many there are."""
SHARP = ("reconstruction", "target")
LADDER = (
    *((4096, 1, 1), (1024, 1, 1), (256, 1, 1), (256, 1, 2)),
    *((256, 2**power, 2 ** (power + more)) for power in range(1, 9) for more in (0, 1)),
)
"""Ever smaller: the levels in a window, and the pixels a side that merge in `SHARP` and others."""


def packed(
    maps: Mapping[str, Image], spans: Mapping[str, float], slices: int
) -> tuple[dict[str, Any], str]:
    """Return how each map (H, W) is stored, and all of them as text.

    `spans` are the widths of their windows, and `slices` how many share the page.
    """
    budget = 0.75 * max(PAGE_BYTES / slices, LEAST_BYTES)  # Four letters hold three bytes.
    for levels, sharp, soft in LADDER:
        layout, stream = {}, b""
        for name, image in maps.items():
            merged = sharp if name in SHARP else soft
            layout[name], part = _pack(image, merged, spans[name] / levels)
            if len(stream := stream + part) > budget:
                break
        else:
            break
    return layout, base64.b64encode(stream).decode()


def _pack(image: Image, merged: int, step: float) -> tuple[dict[str, Any], bytes]:
    """Average squares of pixels, round them to a step, and deflate their differences."""
    whole = torch.from_numpy(np.nan_to_num(image.astype(float)))
    values = F.avg_pool2d(whole[None], merged, ceil_mode=True)[0].numpy()
    low, step = float(values.min()), max(step, float(np.ptp(values)) / 65535)
    counts = np.rint((values - low) / (step or 1)).astype(np.int32)
    moves = np.diff(np.diff(counts, axis=0, prepend=0), axis=1, prepend=0).astype(np.int16)
    # With the sign in the lowest bit, nearly all high bytes are zero. They are stored apart.
    folded = ((moves << 1) ^ (moves >> 15)).astype("<i2").view(np.uint8).reshape(-1, 2)
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    part = deflater.compress(folded.T.tobytes()) + deflater.flush()
    return {"low": low, "step": step, "merged": merged, "bytes": len(part)}, part
