"""Whether chains that are too sure of themselves are the sampler's fault or the prior's."""

from pathlib import Path
from statistics import fmean

from benchmarks.common import PRIORS, held_out, module, sample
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
    """Give spread/error, with the PSNR in brackets, for four people's slices at 128x128."""
    rows = [[label] for label in SAMPLERS]
    for kind, prior in PRIORS.items():
        scans = held_out(data, kind, 128, 4)
        for row, (method, options) in zip(rows, SAMPLERS.values(), strict=True):
            ratios, scores = [], []
            for scan in scans:
                x = sample(module(prior), scan, CHAINS, method, options)[0]
                maps = (image.numpy() for image in (x.mean(0), x.std(0), scan.target))
                ratios.append(check_spread(*maps, CHAINS)["spread_error"])
                scores.append(psnr(x.mean(0), scan.target))
            row.append(f"{fmean(ratios):.2f} ({fmean(scores):.2f})")
    return markdown(["Sampler", "MRI", "CT"], rows)
