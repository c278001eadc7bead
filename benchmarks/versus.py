"""MRI beside BART and TV: measured scans, and an anatomy that no prior has seen."""

from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from benchmarks import bart
from benchmarks.common import draw, tuned_tv, unchecked, with_floor
from lightning_vrld import MaskSettings, ScanDataModule
from lightning_vrld.core.grids import to_kspace
from lightning_vrld.io.formats import open_files
from lightning_vrld.io.images import load_image
from lightning_vrld.measurements import Task
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.model import MriScan
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.summary import psnr

MASKS = {"equispaced": MaskSettings("equispaced", 4), "random": MaskSettings("random", 5)}
COLUMNS = ["Zero-filled", "BART", "TV", "Ours", "Lead", "BART, bare", "Ours, bare", "Lead, bare"]


def run(data: Path | None, output: Path, *kinds: str) -> str:
    """Score all three under each mask, or under those named."""
    if data is None or not bart.installed():
        return "This part needs --data, and `bart` on the PATH.\n"
    output, rows = output / "versus", []
    output.mkdir(exist_ok=True)
    scans, spines = measured_scans(data / "kspace", output), spine_scans(data / "spine", output)
    for kind in kinds or MASKS:
        label, mask = f"{kind} {MASKS[kind].acceleration:g}x", MASKS[kind]
        rows += [[name, label, *compare(path, mask, output)] for name, path in scans.items()]
        own = [compare(path, mask, output) for path in spines[list(MASKS).index(kind) :: 2]]
        rows.append([f"{len(own)} spines", label, *map(fmean, zip(*own, strict=True))])
    shown = [[*row[:2], *(f"{value:.2f}" for value in row[2:])] for row in rows]
    return markdown(["Scan", "Mask", *COLUMNS], shown)


def measured_scans(folder: Path, output: Path) -> dict[str, Path]:
    """List the full scans of people. The knee is transposed, so that masks take whole readouts."""
    (knee,) = open_files([folder / "knee_1coil.mat"], "k-space")
    np.save(output / "knee_1coil.npy", knee.read(0).values.swapaxes(1, 2))
    return {
        "Brain, 8 coils": folder / "brain_8coil_full.cfl",
        "Folded brain, 8 coils": folder / "brain_8coil_folded.mat",
        "Abdomen, 4 coils": folder / "abdomen_4coil.npy",
        "Head, 16 coils": folder / "head_16coil_small.npy",
        "Knee, 1 coil": output / "knee_1coil.npy",
        "Head, 1 coil": folder / "head_1coil.mat",
    }


def spine_scans(folder: Path, output: Path) -> list[Path]:
    """Save 8-coil k-space of each slice. Its phase is made in another way than training's is."""
    paths, random = [], torch.Generator().manual_seed(0)
    for reader in open_files([folder], "images"):
        image = load_image(reader, 0, 256)
        image = image / image.quantile(0.995)
        y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in image.shape), indexing="ij")
        terms = torch.stack([x, y, x * y, x * x, y * y, x * x * y, x * y * y], -1)
        phase = terms @ torch.randn(7, generator=random) + 0.8 * (image > 0.6)
        kspace = to_kspace(birdcage_maps(8, image.shape) * torch.polar(image, phase))
        noise = torch.randn(kspace.shape, dtype=torch.complex64, generator=random)
        paths.append(output / f"{reader.name}.npy")
        np.save(paths[-1], (kspace + 0.01 * noise).numpy())
    return paths


def best_of_bart(task: Task, scan: MriScan, output: Path) -> tuple[Tensor, Tensor]:
    """Return BART's best image (H, W) as it is, and its best with our noise floor."""
    kspace = torch.from_numpy(task.reader.read(0).values) * scan.mask

    def best(floor: Tensor) -> Tensor:
        def score(image: Tensor) -> float:
            return psnr(image.hypot(floor), scan.target)

        return bart.best_l1_wavelets(kspace, score, output / "bart").hypot(floor)

    return best(torch.tensor(0.0)), best(torch.tensor(scan.floor * scan.unit))


def compare(path: Path, mask: MaskSettings, output: Path) -> list[float]:
    """Return one scan's row, and draw its images. The lead is over the better baseline."""
    model, task = unchecked("kspace"), ScanDataModule("kspace", str(path), mask=mask).tasks[0]
    bare = with_floor(task, False)
    ours, ours_bare = (model.predict_step(own) for own in (task, bare))
    scan = task.scan()
    theirs_bare, theirs = best_of_bart(task, scan, output)
    tv = tuned_tv(model, scan, lambda image: -psnr(image, scan.target), estimator="full")[1]
    images = {"Target": scan.target, "BART": theirs, "TV": tv}
    images["Ours"] = torch.from_numpy(ours.maps["reconstruction"])
    draw(images, output / f"{path.stem}_{mask.kind}.png")

    def scores(own: float, *baselines: Tensor) -> list[float]:
        others = [psnr(image, scan.target) for image in baselines]
        return [*others, own, own - max(others)]

    return [
        ours.row["baseline_psnr"],
        *scores(ours.row["psnr"], theirs, tv),
        *scores(ours_bare.row["psnr"], theirs_bare),
    ]
