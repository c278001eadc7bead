"""The defaults over many scans: none may end below zero-filled or FBP, or need a second attempt."""

import itertools
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch

from benchmarks.common import PRIORS, first_slices
from lightning_vrld import PosteriorSamplingModule, ScanDataModule
from lightning_vrld.config import LikelihoodSettings, MaskSettings, SinogramSettings
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.io.images import load_image
from lightning_vrld.reconstructor import RETRIED
from lightning_vrld.report.tables import markdown
from lightning_vrld.system.files import write_text
from lightning_vrld.uncertainty.summary import psnr

COILS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 96)
KINDS: tuple[Any, ...] = ("equispaced", "random", "radial", "poisson")
ESTIMATORS: tuple[Any, ...] = ("sl_vrld", "ml_vrld", "sgld", "full")
SHAPES = ((64, 64), (63, 63), (64, 47), (49, 64))
VIEWS = (8, 15, 30, 60, 180, 360, 720)
BEAMS = ((180, False), (360, True), (120, False), (60, False), (120, True))
FILES = ("head_16coil_small.npy", "brain_8coil_full.cfl", "abdomen_4coil.npy")
FILES += ("phantom_2coil_full.npy",)

Case = tuple[str, ScanDataModule, LikelihoodSettings, np.ndarray | None]
"""A label, the scan, its settings, and the true image if the scan does not hold it."""


def run(data: Path | None, output: Path, *only: str) -> str:
    """Sum up each family, or `only` one by its last word. `sweep_runs.md` lists the runs."""
    rows, runs = [], []
    with tempfile.TemporaryDirectory() as name:
        file = Path(name, "case.npy")
        families = {"Simulated MRI": _mri(data, file), "Simulated CT": _ct(data, file)}
        if data:
            families["Measured k-space"] = _measured(data)
        for family, cases in families.items():
            if only and family.split()[-1].lower() not in only:
                continue
            own = [(label, *_gain(*case)) for label, *case in cases]
            gains, retries = [gain for _, gain, _ in own], sum(again for *_, again in own)
            below = sum(gain < 0 for gain in gains)
            rows.append([family, len(own), below, retries, f"{min(gains):.1f}", median(gains)])
            runs += own
            write_text(output / "sweep_runs.md", markdown(["Scan", "Gain, dB", "Retried"], runs))
    headings = ["Runs", "Below the baseline", "Retried", "Least gain, dB", "Median gain, dB"]
    return markdown(["Scans", *headings], rows)


def _gain(
    data: ScanDataModule, settings: LikelihoodSettings, truth: np.ndarray | None
) -> tuple[float, bool]:
    result = PosteriorSamplingModule(likelihood=settings).predict_step(data.tasks[0])
    assert result is not None
    target = torch.from_numpy(result.maps["target"] if truth is None else truth)
    ours, base = (
        psnr(torch.tensor(result.maps[k]), target) for k in ("reconstruction", "baseline")
    )
    return ours - base, RETRIED in result.row["assumed"]


def _images(data: Path | None, scan: str) -> list[np.ndarray]:
    tasks = first_slices(data and data / PRIORS[scan] / "test", scan, 64)
    return [load_image(task.reader, task.index, 64).numpy() for task in tasks]


def _mri(data: Path | None, file: Path) -> Iterator[Case]:
    """Cross coils, masks and estimators. The rest is drawn. Some runs take half of the coils."""
    pick, images = random.Random(0).choice, _images(data, "mri")
    for coils, kind, estimator in itertools.product(COILS, KINDS, ESTIMATORS):
        speed, snr, (height, width) = pick((2, 3, 4, 6, 8, 12)), pick((20, 40, 60)), pick(SHAPES)
        batch = pick((None, -(-min(coils, 11) // 2)))
        np.save(file, pick(images)[:height, :width])
        mask = MaskSettings(kind, speed)
        yield (
            f"{coils} coils, {kind} {speed}x, {snr} dB, {height}x{width}, {estimator} on {batch}",
            ScanDataModule("mri", str(file), None, coils=coils, snr=snr, mask=mask),
            LikelihoodSettings(estimator, batch),
            None,
        )


def _ct(data: Path | None, file: Path) -> Iterator[Case]:
    """Cross views and beams, with the estimators in turn. The scans go in as sinogram files."""
    pick, images, noise = random.Random(0).choice, _images(data, "ct"), np.random.default_rng(0)
    scans = itertools.product(VIEWS, BEAMS)
    for (views, (arc, fan)), estimator in zip(scans, itertools.cycle(ESTIMATORS)):
        size, snr = pick((63, 64)), pick((20, 40, 60))
        source, angles = 2.0 * size if fan else np.inf, np.radians(np.arange(views) * arc / views)
        geometry = Geometry((size, size), tuple(angles), size, source=source)
        image = pick(images)[:size, :size]
        truth = torch.from_numpy(image - image.min()) * geometry.field_of_view()
        clean = Projector(geometry).forward(truth[None, None])[0].numpy()
        level = np.mean(clean**2) ** 0.5 * 10 ** (-snr / 20)
        np.save(file, clean + noise.normal(0, level, clean.shape))
        beam: dict[str, Any] = {"source_origin": source, "source_detector": source} if fan else {}
        sinogram = SinogramSettings(arc=arc, centre=(size - 1) / 2, intensities=False, **beam)
        yield (
            f"{views} views, {arc} degrees{', fan' * fan}, {snr} dB, {size}, {estimator}",
            ScanDataModule("sinogram", str(file), None, sinogram=sinogram),
            LikelihoodSettings(estimator),
            truth.numpy(),
        )


def _measured(data: Path) -> Iterator[Case]:
    """Undersample each fully sampled file, at its own size, with each kind of mask."""
    for name, kind in itertools.product(FILES, KINDS):
        path, mask = str(data / "kspace" / name), MaskSettings(kind, 4)
        scans = ScanDataModule("kspace", path, None, mask=mask)
        yield f"{name}, {kind} 4x", scans, LikelihoodSettings(), None
