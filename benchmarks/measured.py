"""Measured k-space and sinograms, beside SigPy's L1-wavelet, FBP and TV."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sigpy.mri
import torch
from matplotlib.figure import Figure
from PIL import Image
from skimage.filters import threshold_otsu
from torch import Tensor

from benchmarks.common import module, sample
from lightning_vrld import ScanDataModule
from lightning_vrld.ct.measured import evenly_spaced
from lightning_vrld.ct.projector import Projector
from lightning_vrld.ct.settings import SinogramSettings
from lightning_vrld.evaluation.metrics import psnr
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.undersampling import calibration_width
from lightning_vrld.outputs.figures import save_figure
from lightning_vrld.outputs.tables import markdown

Images = dict[str, Tensor]
Row = list[Any]
TV = {"steps": 300.0}


def run(data: Path | None, output: Path) -> str:
    """Score each file, and draw its images for the eye."""
    if data is None:
        return "This part needs --data.\n"
    poisson = data / "kspace/brain_8coil_poisson.npy"
    full = data / "kspace/brain_8coil_full.cfl"
    results = {
        "Brain, Poisson 8x": _undersampled(full, MaskSettings(file=str(poisson))),
        "Brain, equispaced 4x": _undersampled(full, MaskSettings("equispaced", 4)),
        "Brain, measured at 8x": _as_measured(poisson),
        "Phantom": _as_measured(data / "kspace/phantom_2coil_full.npy"),
        "Tooth, 30 of 181 views": _tooth(data / "sinogram/tooth.h5"),
        "HTC 2022, 60 degrees": _limited_angle(data / "sinogram/htc2022_ta.mat"),
    }
    for name, (_, images) in results.items():
        figure = Figure(figsize=(5 * len(images), 5.3), layout="constrained")
        top = float(images["Ours"].quantile(0.998))
        for axes, (title, image) in zip(
            figure.subplots(1, len(images)), images.items(), strict=True
        ):
            axes.imshow(image, "gray", vmin=0, vmax=top)
            axes.set(title=title, xticks=[], yticks=[])
        save_figure(figure, output / f"{name}.png")
    rows = [[name, *row] for name, (own, _) in results.items() for row in own]
    return markdown(["Data", "Measure", "Zero-filled or FBP", "L1-wavelet or TV", "Ours"], rows)


def _undersampled(path: Path, mask: MaskSettings) -> tuple[list[Row], Images]:
    task = ScanDataModule("kspace", str(path), mask=mask).tasks[0]
    scan, kspace = task.scan(), task.reader.read(0).values
    target, points = scan.target, scan.mask
    peak = float(target.max())
    y = kspace * points.numpy() / peak
    maps = sigpy.mri.app.EspiritCalib(y, calibration_width(points, 24), show_pbar=False).run()
    support = torch.from_numpy(maps.any(0))
    wavelets = [
        peak
        * torch.from_numpy(
            sigpy.mri.app.L1WaveletRecon(y, maps, weight, show_pbar=False).run()
        ).abs()
        for weight in (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3)
    ]
    ours = sample(module("brain"), scan)[0].mean(0)

    def inside(image: Tensor) -> float:
        return float(10 * torch.log10(peak**2 / (image - target)[support].square().mean()))

    measures = {"PSNR inside SigPy's maps": inside, "PSNR": lambda image: psnr(image, target)}
    rows = [
        [
            name,
            *(
                f"{v:.2f}"
                for v in (score(scan.output(scan.guess)), max(map(score, wavelets)), score(ours))
            ),
        ]
        for name, score in measures.items()
    ]
    bare = sample(module("brain"), replace(scan, floor=0.0))[0].mean(0)
    rows.append(["PSNR without the floor", "", "", f"{psnr(bare, target):.2f}"])
    return rows, {"Target": target, "L1-wavelet": max(wavelets, key=inside), "Ours": ours}


def _as_measured(path: Path) -> tuple[list[Row], Images]:
    scan = ScanDataModule("kspace", str(path), mask=MaskSettings("none")).tasks[0].scan()
    images, residual = sample(module("brain"), scan)
    shown = {"Zero-filled": scan.output(scan.guess), "Ours": images.mean(0)}
    return [["Residual / noise", "", "", residual]], shown


def _tooth(path: Path) -> tuple[list[Row], Images]:
    task = ScanDataModule("sinogram", str(path), 320, views=30).tasks[0]
    scan, raw = task.scan(), task.reader.read(0)
    unused = np.setdiff1d(np.arange(len(raw.values)), evenly_spaced(len(raw.values), 30))
    settings = SinogramSettings(centre=scan.facts["centre"])
    geometry, pixel = replace(task.modality, sinogram=settings).geometry(
        replace(raw, angles=raw.angles[unused])
    )
    expected = torch.from_numpy(raw.values[unused])

    def error(image: Tensor) -> float:
        predicted = Projector(geometry).forward(pixel * image[None, None])[0]
        return float((predicted - expected).norm() / expected.norm())

    # TV's weight is chosen on the very views that it is scored on, which favours it.
    tvs = (sample(module("ct"), scan, 1, "tv", TV | {"weight": w})[0][0] for w in (1, 3, 10, 30))
    images = {"FBP": scan.output(scan.guess), "TV": min(tvs, key=error)}
    images["Ours"] = sample(module("ct"), scan)[0].mean(0)
    return [["Error on the unused views", *(f"{error(x):.2%}" for x in images.values())]], images


def _limited_angle(path: Path) -> tuple[list[Row], Images]:
    # The challenge's grid is 512 pixels of 0.14832 mm. This one has half as many a side.
    settings = SinogramSettings(image_pixel=2 * 0.14832)
    scan = ScanDataModule("sinogram", str(path), 256, sinogram=settings).tasks[0].scan()
    picture = Image.open(next(path.parent.glob("htc2022*.png"))).convert("L").reduce(2)
    truth = np.array(picture) > np.max(picture) / 2
    images = {"FBP": scan.output(scan.guess), "TV": sample(module("ct"), scan, 1, "tv", TV)[0][0]}
    images["Ours"] = sample(module("ct"), scan)[0].mean(0)

    def agreement(image: Tensor) -> float:
        values = image.clamp(min=0).numpy()
        return float(np.corrcoef((values > threshold_otsu(values)).ravel(), truth.ravel())[0, 1])

    row = ["Matthews correlation with the segmentation", *map(agreement, images.values())]
    return [row], images | {"Segmentation": torch.from_numpy(truth) * images["Ours"].max()}
