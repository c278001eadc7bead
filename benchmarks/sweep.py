"""The default settings at the corners of their range: nothing is retuned."""

import itertools
from pathlib import Path
from typing import Any

from benchmarks.common import PRIORS, held_out, module, sample
from lightning_vrld.data.masking import MaskSettings
from lightning_vrld.evaluation.metrics import psnr
from lightning_vrld.outputs.tables import markdown

SNRS = (20, 40, 60)


def run(data: Path | None, output: Path) -> str:
    """Give one chain's PSNR on one 128x128 slice, with the baseline's in brackets."""
    settings: dict[str, tuple[str, dict[str, Any]]] = {
        f"MRI {speed}x, {coils} coils": (
            "mri",
            {"coils": coils, "mask": MaskSettings("radial", speed)},
        )
        for speed, coils in itertools.product((4, 12), (4, 96))
    }
    settings |= {f"CT, {views} views": ("ct", {"views": views}) for views in (20, 90, 360)}
    rows = []
    for label, (kind, options) in settings.items():
        rows.append([label])
        for snr in SNRS:
            (scan,) = held_out(data, kind, 128, 1, snr=snr, **options)
            images = (sample(module(PRIORS[kind]), scan, 1)[0][0], scan.output(scan.guess))
            rows[-1].append("{:.1f} ({:.1f})".format(*(psnr(x, scan.target) for x in images)))
    return markdown(["Scan", *(f"{snr} dB" for snr in SNRS)], rows)
