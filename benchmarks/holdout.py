"""Whether the scan's own check gives an honest error bar, and what it costs.

The rule was chosen on the scans marked "chosen", and on validation people. The rest are "apart".
"""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import trajectories
from benchmarks.beamline import photon_counted, task_of
from benchmarks.common import first_slices, preset, unchecked, with_options
from benchmarks.versus import measured_scans, spine_scans
from lightning_vrld import MaskSettings, PosteriorSamplingModule, ScanDataModule
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.io.images import load_image
from lightning_vrld.measurements import Task
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.error_bar import anatomy, check_spread
from lightning_vrld.uncertainty.summary import SliceResult, psnr

CHOSEN = ("Brain, 8 coils", "Abdomen, 4 coils", "Head, 1 coil")
KINDS: tuple[Any, ...] = ("equispaced", "random")
MASKS = [MaskSettings(kind, speed) for kind in KINDS for speed in (4, 6)]
RATIOS = ["Before", "`std` / error", "Flags"]
Row = dict[str, Any]


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run every table, or `only` some."""
    if data is None:
        return "This part needs --data.\n"
    output = output / "holdout"
    output.mkdir(exist_ok=True)
    parts = {"kspace": _kspace, "spines": _spines, "radial": _radial, "simulated": _simulated}
    parts |= {"tooth": _tooth, "wedge": _wedge, "cost": _cost}
    return "\n".join(parts[name](data, output) for name in only or parts)


@cache
def _checked(prior: str) -> PosteriorSamplingModule:
    return PosteriorSamplingModule(prior, holdout=True)


def _scored(result: SliceResult, truth: Tensor | None = None) -> Row:
    """Return a slice's row, scored against the truth if the scan did not hold it.

    `before` is the ratio without the widening, which is 1 / `holdout_ratio` in the anatomy.
    """
    row, maps = dict(result.row), result.maps
    if truth is not None:
        row |= check_spread(maps["reconstruction"], maps["std"], truth.numpy())
        row["psnr"] = psnr(torch.from_numpy(maps["reconstruction"]), truth)
    return row | {"before": row["spread_error"] * min(1, row.get("holdout_ratio", 1))}


def _span(values: Iterable[float]) -> str:
    low, *_, high = 2 * (values := sorted(values))
    return f"{fmean(values):.2f}" + f" ({low:.2f} to {high:.2f})" * (len(values) > 1)


def _ratios(rows: Sequence[Row]) -> list[str]:
    """Return the columns of `RATIOS`."""
    flags = [flag for row in rows for flag in row["flags"].split()]
    counted = ", ".join(f"{flags.count(flag)} `{flag}`" for flag in sorted(set(flags)))
    return [*(_span(row[key] for row in rows) for key in ("before", "spread_error")), counted]


def _masked(path: Path, mask: MaskSettings) -> Row:
    task = ScanDataModule("kspace", str(path), mask=mask).tasks[0]
    return _scored(preset("kspace").predict_step(task))


def _kspace(data: Path, output: Path) -> str:
    def cell(row: Row) -> str:
        return f"{row['before']:.2f}, {row['spread_error']:.2f}" + "*" * bool(row["flags"])

    lines = [
        [name, "chosen" if name in CHOSEN else "apart", *(cell(_masked(path, m)) for m in MASKS)]
        for name, path in measured_scans(data / "kspace", output).items()
    ]
    masks = [f"{mask.kind.capitalize()} {mask.acceleration:g}x" for mask in MASKS]
    return markdown(["Scan", "Half", *masks], sorted(lines, key=lambda line: line[1] == "apart"))


def _spines(data: Path, output: Path) -> str:
    paths = spine_scans(data / "spine", output)
    lines = [
        [f"4 spines, {half}, {mask.acceleration:g}x", *_ratios([_masked(p, mask) for p in own])]
        for half, own in (("chosen", paths[::2]), ("apart", paths[1::2]))
        for mask in MASKS[:2]
    ]
    return markdown(["Scans", *RATIOS], lines)


def _radial(data: Path, output: Path) -> str:
    rows: dict[str, list[Row]] = {}
    for _, kind, images, positions in trajectories.simulations(data / "kspace"):
        task = trajectories.task_along(output, trajectories.exact(images, positions), positions)
        result = preset("kspace").predict_step(task)
        rows.setdefault(kind, []).append(_scored(result, images.norm(dim=0)))
    return markdown(["Scans", *RATIOS], [[kind, *_ratios(own)] for kind, own in rows.items()])


def _simulated(data: Path, output: Path) -> str:
    cases: list[tuple[str, str, str, str, dict[str, Any]]] = [
        ("8x radial", "brain", "mri", "brain", {}),
        ("180 views", "ct", "ct", "xray", {}),
        ("8x radial", "body_mri", "mri", "brain", {}),
        ("equispaced 4x, 8 coils", "body_mri", "mri", "brain", {"coils": 8, "mask": MASKS[0]}),
        ("30 views", "body_ct", "ct", "xray", {"views": 30}),
        ("60 views", "body_ct", "ct", "xray", {"views": 60}),
    ]
    lines = []
    for label, folder, scan, prior, options in cases:
        tasks = first_slices(data / folder / "test", scan, 256, **options)[:6]
        rows = [_scored(_checked(prior).predict_step(task)) for task in tasks]
        lines.append([f"{len(rows)} of `{folder}/test`, {label}, `{prior}`", *_ratios(rows)])
    files = (_as_file(image, 30, 180) for image in _people(data, "body_ct", 5))
    rows = [_scored(preset("sinogram").predict_step(task), truth) for task, truth in files]
    lines.append(["5 of `body_ct/test`, 30 views, as files", *_ratios(rows)])
    return markdown(["Scans", *RATIOS], lines)


def _people(data: Path, folder: str, count: int) -> list[Tensor]:
    """Return a test slice (384, 384) of some people, in units of water, cut to a disc."""
    disc = torch.from_numpy(np.hypot(*np.ogrid[-191.5:192, -191.5:192]) < 186)
    tasks = first_slices(data / folder / "test", "ct", 384)[:count]
    images = ((load_image(task.reader, 0, 384) / 1000 + 1).clamp(min=0) for task in tasks)
    return [F.interpolate(image[None, None], (384, 384))[0, 0] * disc for image in images]


def _as_file(image: Tensor, views: int, arc: int) -> tuple[Task, Tensor]:
    """Count photons through an image, for a grid half as fine. Return the task and its truth."""
    rays = Geometry(image.shape, tuple(np.radians(np.arange(views) * arc / views)), 192, 2.0)
    values = photon_counted(image, rays, 30_000, np.random.default_rng(0))
    return task_of(values, arc=arc), F.avg_pool2d(image[None], 2)[0] * 4 / image.sum(1).max()


def _tooth(data: Path, output: Path) -> str:
    task, neighbour = ScanDataModule("sinogram", str(data / "sinogram/tooth.h5")).tasks
    whole, lines = unchecked("sinogram").predict_step(task).maps, []
    filtered, other = whole["baseline"], neighbour.scan()
    inside = anatomy(filtered)
    # The two rows show nearly the same slice, so they differ by their noise and their rings.
    noise = np.mean((filtered - other.output(other.guess).numpy())[inside] ** 2) / 2
    for views in (30, 60):
        sparse = with_options(task, views=views)
        result = preset("sinogram").predict_step(sparse)
        ours, raw = (
            _scored(result, torch.from_numpy(whole[key])) for key in ("reconstruction", "baseline")
        )
        share = noise / np.mean((result.maps["reconstruction"] - filtered)[inside] ** 2)
        calm = raw | {key: raw[key] / np.sqrt(1 - share) for key in ("before", "spread_error")}
        for name, row in (("our image", ours), ("FBP", raw), ("FBP, less its noise", calm)):
            lines.append([f"Tooth, {views} views, against {name}", *_ratios([row])])
    return markdown(["Scans", *RATIOS], lines)


def _wedge(data: Path, output: Path) -> str:
    people, lines = _people(data, "ct", 3) + _people(data, "body_ct", 3), []
    for arc in (30, 60, 120):
        plain, ours = [], []
        for image in people:
            task, truth = _as_file(image, max(60, arc), arc)
            plain.append(_scored(unchecked("sinogram").predict_step(task), truth))
            ours.append(_scored(preset("sinogram").predict_step(task), truth))
        gains = (f"{fmean(row['psnr'] for row in own):.1f}" for own in (plain, ours))
        slower = median(b["seconds"] / a["seconds"] for a, b in zip(plain, ours, strict=True))
        ratio = _span(row["spread_error"] for row in plain)
        lines.append([arc, ratio, *_ratios(ours), ", ".join(gains), f"{slower:.1f}"])
    ratios = ["Neither", "Explored", "Explored and checked", "Flags"]
    return markdown(["Degrees", *ratios, "PSNR, dB", "Times as long"], lines)


def _cost(data: Path, output: Path) -> str:
    """Take turns with and without the check. Each run reads its file anew."""
    scans: dict[str, tuple[str, str, dict[str, Any]]] = {
        "Brain, 8 coils, 4x": ("kspace", "kspace/brain_8coil_full.cfl", {"mask": MASKS[0]}),
        "Head, 1 coil, 4x": ("kspace", "kspace/head_1coil.mat", {"mask": MASKS[0]}),
        "Spiral phantom": ("kspace", "kspace/phantom_spiral.mat", {"mask": MASKS[0]}),
        "Tooth at 320, 181 views": ("sinogram", "sinogram/tooth.h5", {"image_size": 320}),
    }
    lines = []
    for name, (scan, path, options) in scans.items():
        turns = [
            [
                model.predict_step(ScanDataModule(scan, str(data / path), **options).tasks[0])
                for model in (unchecked(scan), preset(scan))
            ]
            for _ in range(9)  # One slice's time varies by a fifth.
        ]
        plain, ours = (median(r.row["seconds"] for r in own) for own in zip(*turns, strict=True))
        is_same = np.array_equal(*(result.maps["reconstruction"] for result in turns[0]))
        lines.append([name, plain, ours, f"{ours / plain:.2f}", "yes" if is_same else "no"])
    return markdown(["Scan", "Without, s", "With, s", "Ratio", "The same image"], lines)
