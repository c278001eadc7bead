"""Whether small lesions are lost or invented, beside TV, and what the error bar says of them."""

import itertools
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from benchmarks.common import draw, first_slices, sample, tuned_tv
from lightning_vrld import PosteriorSamplingModule, ScanDataModule
from lightning_vrld.io.images import load_image
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.error_bar import Image, anatomy
from lightning_vrld.uncertainty.summary import psnr

SCANS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "mri": ("brain", "brain", {}),
    "ct": ("body_ct", "xray", {"views": 60}),
}
"""The folder, the prior and the options of each scan."""
WIDTHS = (3, 5, 9)
CONTRASTS = (0.03, 0.06, 0.12)
"""As shares of the image's range."""
COPIES, APART = 4, 18


class Lesion(NamedTuple):
    """A disc (H, W) of this width, which is brighter or darker by `change`."""

    width: int
    contrast: float
    change: float
    inside: np.ndarray


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run both scans, or `only` one."""
    if data is None:
        return "This part needs --data.\n"
    return "\n".join(_tables(data, output, scan) for scan in only or SCANS)


def _disc(width: float) -> np.ndarray:
    offsets = np.arange(-(width // 2), width // 2 + 1)
    return np.hypot(offsets[:, None], offsets) < width / 2 - 0.1


def planted(image: Image, random: np.random.Generator) -> tuple[Image, list[Lesion]]:
    """Add bright and dark lesions to an image on [0, 1], anywhere in its tissue, well apart."""
    is_free = ndimage.binary_erosion(anatomy(image) & (image > 0.13) & (image < 0.87), _disc(11))
    kinds = list(itertools.product(WIDTHS, CONTRASTS, (1, -1) * (COPIES // 2)))
    rows, columns = np.indices(image.shape)
    lesions = []
    for width, contrast, sign in (kinds[n] for n in random.permutation(len(kinds))):
        if is_free.any():
            row, column = random.choice(np.argwhere(is_free))
            distances = np.hypot(rows - row, columns - column)
            is_free &= distances > APART
            lesions.append(Lesion(width, contrast, sign * contrast, distances < width / 2 - 0.1))
    return image + sum(own.change * own.inside for own in lesions).astype(np.float32), lesions


def invented(image: Image, truth: Image, width: int) -> list[np.ndarray]:
    """Mark (H, W) each spot of a lesion's contrast, where the truth has under a third of it."""
    disc = np.pad(_disc(width), 2)
    ring = _disc(width + 4) & ~disc
    kernel = disc / disc.sum() - ring / ring.sum()
    own, true = (ndimage.convolve(x, kernel) for x in (image, truth))
    is_peak = abs(own) == ndimage.maximum_filter(abs(own), width + 4)
    is_spot = is_peak & (abs(own) >= CONTRASTS[0]) & (true * np.sign(own) < abs(own) / 3)
    rows, columns = np.indices(image.shape)
    places = np.argwhere(is_spot & anatomy(truth))
    return [np.hypot(rows - row, columns - column) < width / 2 - 0.1 for row, column in places]


def _is_outside(error: Image, std: Image, inside: np.ndarray) -> bool:
    """Say whether a spot's mean error lies outside its pixels' 90% interval."""
    return bool(abs(error[inside].mean()) > 1.645 * std[inside].mean())


def _tables(data: Path, output: Path, scan: str) -> str:
    folder, prior, options = SCANS[scan]
    model, random = PosteriorSamplingModule(prior, holdout=True), np.random.default_rng(0)
    trial = first_slices(data / folder / "val", scan, 256, **options)[0].scan()
    weight = tuned_tv(model, trial, lambda image: -psnr(image, trial.target))[0]
    kept, spots, counts = defaultdict(list), defaultdict(list), defaultdict(int)
    people = first_slices(data / folder / "test", scan, 256)[:6]
    for subject in people:
        image = load_image(subject.reader, 0, 256).numpy()
        truth, lesions = planted((image - image.min()) / np.ptp(image), random)
        np.save(path := output / f"lesions_{scan}.npy", truth)
        task = ScanDataModule(scan, str(path), **options).tasks[0]
        maps = model.predict_step(task).maps
        ours, std = maps["reconstruction"], maps["std"]
        tv = sample(model, task.scan(), 1, "tv", {"steps": 300, "weight": weight})[0][0].numpy()
        for width, contrast, change, inside in lesions:
            shares = (1 + (x - truth)[inside].mean() / change for x in (tv, ours))
            kept[width, contrast].append((*shares, _is_outside(ours - truth, std, inside)))
        for width in WIDTHS:
            spots[width] += [
                _is_outside(ours - truth, std, s) for s in invented(ours, truth, width)
            ]
            counts[width] += len(invented(tv, truth, width))
    shown = {"Target": truth, "TV": tv, "Ours": ours}
    draw({k: torch.from_numpy(x) for k, x in shown.items()}, output / f"lesions_{scan}.png")
    lines = []
    for (width, contrast), own in sorted(kept.items()):
        by_tv, by_us, _ = zip(*own, strict=True)
        lost = [is_outside for _, share, is_outside in own if share < 0.5]
        survive = (f"{fmean(shares):.0%}" for shares in (by_tv, by_us))
        losses = sum(share < 0.5 for share in by_tv), len(lost), sum(lost)
        lines.append([width, f"{contrast:.0%}", len(own), *survive, *losses])
    headings = ["Lesions", "Survives, TV", "Survives, ours", "Lost, TV", "Lost, ours", "Outside"]
    made_up = [[width, counts[width], len(own), sum(own)] for width, own in spots.items()]
    first = f"{scan.upper()}: width"
    return (
        f"{len(people)} people, and TV's weight {weight:.3g}.\n\n"
        + markdown([first, "Contrast", *headings], lines)
        + "\n"
        + markdown([first, "Invented, TV", "Invented, ours", "Outside"], made_up)
    )
