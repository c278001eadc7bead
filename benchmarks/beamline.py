"""Measured sinograms as they come: their centres, unused views beside TV, and false alarms."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.common import draw, first_slices, preset, sample, tuned_tv, unchecked
from lightning_vrld import InputError, ScanDataModule, SinogramSettings
from lightning_vrld.core import Scan
from lightning_vrld.core.grids import centre_crop
from lightning_vrld.ct.calibration import evenly_spaced
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.measured import rays_of
from lightning_vrld.io.images import load_image
from lightning_vrld.report.tables import markdown

FILES: dict[str, tuple[dict[str, Any], int, float]] = {
    "tooth.h5": ({}, 0, 295.6),
    "neutron_counts.tif": ({"arc": 360}, 0, 244.9),
    "dendrite.mat": ({}, 0, 627.75),
    "stxm.nxs": ({}, 0, 45.05),
    "projections": ({}, 100, 85.85),
}
"""Each file's options, the row to take, and its known centre."""


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run every table, or `only` one. `unused` may be followed by the start of a file's name."""
    if data is None:
        return "This part needs --data.\n"
    parts = {"centres": _centres, "unused": _unused, "clean": _clean, "truncated": _truncated}
    chosen = [parts[only[0]]] if only else parts.values()
    return "\n".join(part(data, output, *only[1:]) for part in chosen)


def _task(data: Path, name: str, views: int | None = None) -> Any:
    options, row, _ = FILES[name]
    settings, path = SinogramSettings(**options), str(data / "sinogram" / name)
    return ScanDataModule("sinogram", path, views=views, sinogram=settings).tasks[row]


def _centres(data: Path, output: Path) -> str:
    rows = [
        [f"`{name}`", f"{known:.2f}", f"{_task(data, name).scan().facts['centre']:.2f}"]
        for name, (_, _, known) in FILES.items()
    ]
    return markdown(["File", "Known centre", "Found"], rows)


def unused_views(data: Path, name: str) -> tuple[Scan, Callable[[Tensor], float]]:
    """Return the scan of a sixth of the views, and an image's error on the others, once mended."""
    whole = _task(data, name)
    raw = whole.measurement.corrected(whole.index)
    total = len(raw.values)
    unused = np.setdiff1d(np.arange(total), evenly_spaced(total, total // 6))
    geometry, pixel = rays_of(replace(raw, angles=raw.angles[unused]), whole.measurement.options)
    alive = torch.tensor(True if raw.counts is None else raw.counts[unused] > 0)
    expected, projector = torch.from_numpy(raw.values[unused]) * alive, CompiledProjector(geometry)

    def error(image: Tensor) -> float:
        predicted = projector.forward(pixel * image[None, None])[0] * alive
        return float((predicted - expected).norm() / expected.norm())

    return _task(data, name, total // 6).scan(), error


def _unused(data: Path, output: Path, start: str = "") -> str:
    rows = []
    for name in (name for name in FILES if name.startswith(start)):
        scan, error = unused_views(data, name)
        weight, tv = tuned_tv(preset("sinogram"), scan, error)
        images = {"FBP": scan.output(scan.guess), "TV": tv}
        images["Ours"] = sample(preset("sinogram"), scan)[0].mean(0)
        draw(images, output / f"unused_{Path(name).stem}.png")
        scores = (f"{error(image):.3%}" for image in images.values())
        rows.append([f"`{name}`", len(scan.y), len(tv), *scores, weight])
    return markdown(["File", "Views", "Pixels a side", "FBP", "TV", "Ours", "TV's weight"], rows)


def _people(data: Path) -> Iterator[Tensor]:
    """Yield a test slice (256, 256) of each person, in units of water, cut to a disc."""
    disc = torch.from_numpy(np.hypot(*np.ogrid[-127.5:128, -127.5:128]) < 124)
    for folder in ("ct/test", "body_ct/test"):
        for task in first_slices(data / folder, "ct", 256):
            image = (load_image(task.reader, 0, 256) / 1000 + 1).clamp(min=0)
            yield F.interpolate(image[None, None], (256, 256))[0, 0] * disc


def photon_counted(image: Tensor, rays: Geometry, photons: float, random: Any) -> np.ndarray:
    """Return noisy line integrals that reach 2, with three rays through each element."""
    fine = replace(
        rays, detectors=3 * rays.detectors, spacing=rays.spacing / 3, offset=3 * rays.offset
    )
    sums = CompiledProjector(fine).forward(image[None, None])[0].numpy()
    sums = sums.reshape(len(sums), -1, 3).mean(2) * 2 / float(image.sum(1).max())
    return -np.log(random.poisson(photons * np.exp(-sums)).clip(1) / photons)


def _clean(data: Path, output: Path) -> str:
    """Count the corrections that are made to scans with no fault."""
    people, random, rows = list(_people(data)), np.random.default_rng(0), []
    words = (
        "transposed",
        "for counts",
        "no counts",
        "less weight",
        "repeats",
        "dead",
        "zingers",
        "stripes",
        "hardening",
        "air was",
        "truncated",
    )
    for label, breadth in (("Whole", 275), ("Truncated", 150)):
        found: Counter[str] = Counter()
        for number in range(200):
            views, arc, detectors = (
                int(random.choice(own)) for own in ((30, 90, 360), (180, 360), (128, 256))
            )
            offset, angles = random.uniform(-4, 4), np.radians(np.arange(views) * arc / views)
            rays = Geometry((256, 256), tuple(angles), detectors, breadth / detectors, offset)
            values = photon_counted(
                people[number % len(people)], rays, 10 ** random.uniform(3, 6), random
            )
            try:
                scan = task_of(values, arc=arc).scan()
            except InputError:
                found["refused"] += 1
                continue
            found.update(word for word in words if word in scan.said)
            found["axis off by 0.5"] += (
                abs(scan.facts["centre"] - (detectors - 1) / 2 - offset) > 0.5
            )
        rows.append([label, ", ".join(f"{word} {n}" for word, n in found.most_common() if n)])
    return markdown(["200 clean scans", "Found in so many"], rows)


def _truncated(data: Path, output: Path) -> str:
    """Reconstruct the middle of each person, and score the disc that every view sees."""
    rows, random = [], np.random.default_rng(0)
    for detectors in (80, 48):
        rays = Geometry((256, 256), tuple(np.radians(np.arange(90) * 2.0)), detectors, 2.0)
        inside = Geometry((detectors,) * 2, (0.0,), detectors - 4).field_of_view().numpy()
        scores = []
        for image in _people(data):
            values, water = (
                photon_counted(image, rays, 20_000, random),
                4 / float(image.sum(1).max()),
            )
            truth = centre_crop(F.avg_pool2d(image[None], 2)[0], inside.shape).numpy()
            plain = unchecked("sinogram").predict_step(task_of(values, arc=180, widen=False)).maps
            ours = preset("sinogram").predict_step(task_of(values, arc=180)).maps
            misses = [maps["reconstruction"] / water - truth for maps in (plain, ours)]
            scores.append(
                [np.sqrt(np.mean(own[inside] ** 2)) for own in (*misses, ours["std"] / water)]
            )
        plain_error, error, std = np.transpose(scores)
        ratios = f"{np.median(std / error):.2f} ({min(std / error):.2f} to {max(std / error):.2f})"
        rows.append(
            [f"{detectors / 128:.0%}", f"{plain_error.mean():.0%}", f"{error.mean():.0%}", ratios]
        )
    return markdown(
        ["Width in view", "Error, not widened or explored", "Error", "`std` / error"], rows
    )


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def task_of(values: np.ndarray, **options: Any) -> Any:
    """Return the task of a bare sinogram. It holds until the next call."""
    path = Path(_scratch().name, "sinogram.npy")
    np.save(path, values)
    return ScanDataModule("sinogram", str(path), sinogram=SinogramSettings(**options)).tasks[0]
