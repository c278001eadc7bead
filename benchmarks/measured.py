"""Measured scans with no full image to score against, and sinograms beside FBP and TV."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage.filters import threshold_otsu
from torch import Tensor

from benchmarks.common import draw, preset, sample
from lightning_vrld import ScanDataModule
from lightning_vrld.config import MaskSettings, SinogramSettings
from lightning_vrld.core import Scan
from lightning_vrld.ct.calibration import evenly_spaced
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.measured import rays_of
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.summary import psnr

Images = dict[str, Tensor]
Row = list[Any]
TV = {"steps": 300.0}


def run(data: Path | None, output: Path) -> str:
    """Score each file, and draw its images for the eye."""
    if data is None:
        return "This part needs --data.\n"
    results = {
        "Brain, measured at 8x": _as_measured(data / "kspace/brain_8coil_poisson.npy"),
        "Phantom": _as_measured(data / "kspace/phantom_2coil_full.npy"),
        "Tooth, 30 of 181 views": _tooth(data / "sinogram/tooth.h5"),
        "HTC 2022, 60 degrees": _limited_angle(data / "sinogram/htc2022_ta.mat"),
    }
    for name, (_, images) in results.items():
        draw(images, output / f"{name}.png")
    rows = [[name, *row] for name, (own, _) in results.items() for row in own]
    return markdown(["Data", "Measure", "Zero-filled or FBP", "TV", "Ours"], rows)


def _as_measured(path: Path) -> tuple[list[Row], Images]:
    task = ScanDataModule("kspace", str(path), mask=MaskSettings("none")).tasks[0]
    result = preset("kspace").predict_step(task)
    maps = {"Zero-filled": result.maps["baseline"], "Ours": result.maps["reconstruction"]}
    shown = {name: torch.from_numpy(image) for name, image in maps.items()}
    return [["Residual / noise", "", "", result.row["residual"]]], shown


def _tooth(path: Path) -> tuple[list[Row], Images]:
    task = ScanDataModule("sinogram", str(path), 320, views=30).tasks[0]
    scan, raw = task.scan(), task.reader.read(0)
    unused = np.setdiff1d(np.arange(len(raw.values)), evenly_spaced(len(raw.values), 30))
    others = replace(raw, angles=raw.angles[unused], centre=scan.facts["centre"])
    geometry, pixel = rays_of(others, task.measurement.options)
    expected = torch.from_numpy(raw.values[unused])

    def error(image: Tensor) -> float:
        predicted = CompiledProjector(geometry).forward(pixel * image[None, None])[0]
        return float((predicted - expected).norm() / expected.norm())

    whole = ScanDataModule("sinogram", str(path), 320).tasks[0].scan()
    full = whole.output(whole.guess)
    tvs = _tv_images(scan)
    first, ours = scan.output(scan.guess), sample(preset("sinogram"), scan)[0].mean(0)
    # TV's weight is chosen on the very measure that it is scored by, which favours it.
    closest = max(tvs, key=lambda image: psnr(image, full))
    errors = (error(first), min(map(error, tvs)), error(ours))
    rows = [
        ["Error on the unused views", *(f"{value:.2%}" for value in errors)],
        [
            "PSNR against FBP of all views",
            *(f"{psnr(x, full):.2f}" for x in (first, closest, ours)),
        ],
    ]
    return rows, {"All views": full, "FBP": first, "TV": closest, "Ours": ours}


def _tv_images(scan: Scan) -> list[Tensor]:
    weights = [2 ** (step / 2) for step in range(11)]
    return [sample(preset("sinogram"), scan, 1, "tv", TV | {"weight": w})[0][0] for w in weights]


def _limited_angle(path: Path) -> tuple[list[Row], Images]:
    # The challenge's grid is 512 pixels of 0.14832 mm. This one has half as many a side.
    settings = SinogramSettings(image_pixel=2 * 0.14832)
    task = ScanDataModule("sinogram", str(path), 256, sinogram=settings).tasks[0]
    scan = task.scan()
    picture = Image.open(next(path.parent.glob("htc2022*.png"))).convert("L").reduce(2)
    truth = np.array(picture) > np.max(picture) / 2

    def agreement(image: Tensor) -> float:
        values = image.clamp(min=0).numpy()
        return float(np.corrcoef((values > threshold_otsu(values)).ravel(), truth.ravel())[0, 1])

    images = {
        "FBP": scan.output(scan.guess),
        "TV": max(_tv_images(scan), key=agreement),
        "Ours": torch.from_numpy(preset("sinogram").predict_step(task).maps["reconstruction"]),
    }
    row = ["Matthews correlation with the segmentation", *map(agreement, images.values())]
    return [row], images | {"Segmentation": torch.from_numpy(truth) * images["Ours"].max()}
