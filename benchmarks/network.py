"""What reduced precision and compilation do for the bundled network."""

from pathlib import Path

import torch

from benchmarks.common import held_out, milliseconds, module, sample
from lightning_vrld import load_prior
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.summary import psnr


def run(data: Path | None, output: Path) -> str:
    """Time a 256x256 call in each mode, and reconstruct one slice in both precisions."""
    modes = {
        "float32": (False, False),
        "bfloat16": (True, False),
        "bfloat16, compiled": (True, True),
    }
    x, (scan,) = torch.randn(1, 1, 256, 256), held_out(data, "mri", 128, 1)
    denoisers = [load_prior("brain").prepared(x.device, *mode) for mode in modes.values()]
    times = milliseconds(*(lambda denoiser=denoiser: denoiser(x, 0.1) for denoiser in denoisers))
    scores = [
        psnr(sample(module("brain", b), scan, 2)[0].mean(0), scan.target) for b in (False, True)
    ]
    rows = zip(modes, times, [*(f"{score:.3f}" for score in scores), ""], strict=True)
    return markdown(["Network", "A call, ms", "PSNR, dB"], list(rows))
