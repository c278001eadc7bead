"""Whether chains that are too sure of themselves are the sampler's fault or the prior's."""

from pathlib import Path
from statistics import fmean

from benchmarks.common import held_out, module, sample
from lightning_vrld.evaluation.metrics import psnr
from lightning_vrld.evaluation.uncertainty import check_spread
from lightning_vrld.outputs.tables import markdown

CHAINS = 2
SAMPLERS: dict[str, tuple[str, dict[str, float]]] = {
    "Fast, at temperature 1": ("fast", {"temperature": 1}),
    "The same, for three times as long": ("fast", {"temperature": 1, "calls": 300}),
    "Preconditioned ULA": ("pula", {}),
    "Fast, at the prior's temperature": ("fast", {}),
}


def run(data: Path | None, output: Path) -> str:
    """Score four people's MRI slices at 128x128."""
    rows, scans = [], held_out(data, "mri", 128, 4)
    for label, (method, options) in SAMPLERS.items():
        ratios, scores = [], []
        for scan in scans:
            x = sample(module("brain"), scan, CHAINS, method, options)[0]
            maps = (image.numpy() for image in (x.mean(0), x.std(0), scan.target))
            ratios.append(check_spread(*maps, CHAINS)["spread_error"])
            scores.append(psnr(x.mean(0), scan.target))
        rows.append([label, f"{fmean(ratios):.2f}", f"{fmean(scores):.2f}"])
    return markdown(["Sampler", "Spread / error", "PSNR, dB"], rows)
