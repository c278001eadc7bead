"""Radial and spiral MRI beside BART, and its cost beside Cartesian MRI."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from benchmarks import bart
from benchmarks.common import draw, milliseconds, preset, with_floor
from lightning_vrld import KspaceSettings, MaskSettings, ScanDataModule
from lightning_vrld.core.grids import centre_crop, to_images, to_kspace
from lightning_vrld.io.bart import open_cfl
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.measurements import Task
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.nufft import Nufft
from lightning_vrld.mri.trajectory import Trajectory
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.summary import psnr


def run(data: Path | None, output: Path, *parts: str) -> str:
    """Run `simulated`, `phantoms` and `time`, or those named."""
    output = output / "trajectories"
    output.mkdir(exist_ok=True)
    tables = []
    for part in parts or ("simulated", "phantoms", "time"):
        if part == "time":
            tables.append(_time(output))
        elif data is None or not bart.installed():
            tables.append(f"The {part} table needs --data, and `bart` on the PATH.\n")
        else:
            tables.append({"simulated": _simulated, "phantoms": _phantoms}[part](data, output))
    return "\n".join(tables)


def radial(spokes: int, shape: tuple[int, ...]) -> Tensor:
    """Return evenly spaced spokes (spokes, samples, 2), oversampled twice."""
    radii = (torch.arange(2 * max(shape)) + 0.5) / (2 * max(shape)) - 0.5
    turns = torch.exp(1j * math.pi * torch.arange(spokes) / spokes)
    return torch.view_as_real(turns[:, None] * radii) * torch.tensor(shape)


def spiral(shape: tuple[int, ...], arms: int = 12, acceleration: int = 4) -> Tensor:
    """Return arms (arms, samples, 2) of variable density, with this mean gap between turns."""
    progress = torch.linspace(0, 1, 2 * max(shape) ** 2 // (acceleration * arms)) ** 0.48
    turns = progress * max(shape) / (2 * acceleration * arms) + torch.arange(arms)[:, None] / arms
    path = 0.5 * progress**1.5 * torch.exp(2j * math.pi * turns)
    return torch.view_as_real(path) * torch.tensor(shape)


def exact(images: Tensor, positions: Tensor) -> Tensor:
    """Sum the spectrum (coils, ...) of images (coils, H, W) at positions (..., 2), term by term."""
    rows, columns = (
        torch.exp(-2j * math.pi * along.reshape(-1, 1) * (torch.arange(n) - n // 2) / n) / n**0.5
        for along, n in zip(positions.unbind(-1), images.shape[1:], strict=True)
    )
    sums = [((rows @ image) * columns).sum(1) for image in images]
    return torch.stack(sums).view(len(images), *positions.shape[:-1])


def task_along(output: Path, samples: Tensor, positions: Tensor) -> Task:
    """Save samples (coils, readouts, samples) and their positions, and return their task."""
    np.save(output / "scan.npy", samples.numpy())
    np.save(output / "where.npy", positions.numpy())
    settings = KspaceSettings(trajectory=str(output / "where.npy"))
    path, mask = str(output / "scan.npy"), MaskSettings("none")
    return ScanDataModule("kspace", path, mask=mask, kspace=settings).tasks[0]


def simulations(folder: Path) -> Iterator[tuple[str, str, Tensor, Tensor]]:
    """Yield the name, the trajectory's name, measured coil images, and the trajectory."""
    brain = np.moveaxis(np.squeeze(open_cfl(folder / "brain_8coil_full.cfl")), -1, 0)
    scans = {
        "Brain, 8 coils": (brain, (230, 180)),
        "Abdomen, 4 coils": (np.load(folder / "abdomen_4coil.npy"), (188, 136)),
        "Head, 16 coils": (np.load(folder / "head_16coil_small.npy"), (64, 64)),
    }
    for name, (kspace, shape) in scans.items():
        images = centre_crop(to_images(torch.tensor(kspace).cfloat()), shape)
        yield name, "30 spokes", images, radial(30, shape)
        yield name, "50 spokes", images, radial(50, shape)
        yield name, "spiral, 4x", images, spiral(shape)


def simulated_rival(images: Tensor, positions: Tensor, floor: float, output: Path) -> Tensor:
    """Return BART's best image (H, W), with this noise floor."""
    target = images.norm(dim=0)

    def shown(coils: Tensor) -> Tensor:
        return coils.norm(dim=0).hypot(torch.tensor(floor))

    samples = exact(images, positions).flatten(1)
    trajectory = Trajectory(positions.flatten(0, 1), target.shape)
    best = bart.best_along_trajectory(
        samples, trajectory, lambda c: psnr(shown(c), target), output / "bart", to_kspace(images)
    )
    return shown(best)


def _simulated(data: Path, output: Path) -> str:
    rows = []
    for name, kind, images, positions in simulations(data / "kspace"):
        task, target = task_along(output, exact(images, positions), positions), images.norm(dim=0)
        scan, scores = task.scan(), []
        for floor in (0.0, scan.floor * scan.unit):
            own = with_floor(task, floor > 0)
            maps = preset("kspace").predict_step(own).maps
            ours = torch.from_numpy(maps["reconstruction"])
            theirs = simulated_rival(images, positions, floor, output)
            scores += [psnr(theirs, target), psnr(ours, target)]
            scores.append(scores[-1] - scores[-2])
        scores = [psnr(scan.output(scan.guess), target), *scores]
        rows.append([name, kind, *(f"{score:.2f}" for score in scores)])
        draw({"Target": target, "BART": theirs, "Ours": ours}, output / f"{name} {kind}.png")
    columns = ["Gridded", "BART", "Ours", "Lead", "BART, floor", "Ours, floor", "Lead, floor"]
    return markdown(["Scan", "Trajectory", *columns], rows)


def phantoms(folder: Path) -> Iterator[tuple[str, Tensor, Tensor, int]]:
    """Yield the name, samples (coils, readouts, samples), positions and a side that holds it."""
    samples, positions = (
        np.squeeze(open_cfl(folder / f"phantom_radial{end}.cfl")).T for end in ("", "_trajectory")
    )
    yield "Radial", torch.tensor(samples), torch.tensor(positions.real[..., :2]), 384
    stored = scipy.io.loadmat(folder / "phantom_spiral.mat")
    positions = 352 * torch.view_as_real(torch.tensor(stored["k"].T).cfloat())
    yield "Spiral", torch.tensor(stored["data"].T).cfloat(), positions, 352


def errors(images: Tensor, samples: Tensor, positions: Tensor) -> tuple[float, float]:
    """Return the relative error of coil images on the unused readouts, and on their outer part."""
    unused = torch.arange(len(positions)) % 3 > 0
    samples, positions = samples[:, unused].flatten(1), positions[unused].flatten(0, 1)
    gap = Nufft(positions, images.shape[1:]).forward(images) - samples
    outer = positions.norm(dim=1) > 12
    return float(gap.norm() / samples.norm()), float(
        gap[:, outer].norm() / samples[:, outer].norm()
    )


def phantom_rival(samples: Tensor, positions: Tensor, side: int, output: Path) -> Tensor:
    """Return BART's coil images from every third readout, tuned on the others."""
    return bart.best_along_trajectory(
        samples[:, ::3].flatten(1),
        Trajectory(positions[::3].flatten(0, 1), (side, side)),
        lambda images: -errors(images, samples, positions)[0],
        output / "bart",
    )


def _phantoms(data: Path, output: Path) -> str:
    rows, model = [], preset("kspace")
    for name, samples, positions, side in phantoms(data / "kspace"):
        scan = task_along(output, samples[:, ::3], positions[::3]).scan()
        problem = model.normalise(scan)
        groups = run_groups(model.method, problem, range(2), 2, pairs=True)
        image = torch.complex(*problem.unscaled(deque(groups, 1)[0].chains.position).mean(0))
        # The scan's coils are mixes of the file's. The readouts that were used tell which.
        used = samples[:, ::3].flatten(1).cdouble()
        unmix = torch.linalg.lstsq(
            (scan.y / scan.data_weights).T.cdouble(), used.T
        ).solution.T.cfloat()
        found = {"BART": phantom_rival(samples, positions, side, output)}
        found["Ours"] = torch.tensordot(unmix, scan.maps * image, 1)
        both = zip(*(errors(images, samples, positions) for images in found.values()), strict=True)
        rows.append([name, *(f"{100 * error:.2f}" for pair in both for error in pair)])
        draw({key: images.norm(dim=0) for key, images in found.items()}, output / f"{name}.png")
    return markdown(["Phantom", "BART, %", "Ours, %", "BART, outer, %", "Ours, outer, %"], rows)


def _time(output: Path) -> str:
    import finufft

    shape, noise = (256, 256), 0.01 * torch.randn(8, 2**18, dtype=torch.complex64)
    head = load_image(embedded("mri"), 0, 256)
    images, model = birdcage_maps(8, shape) * head / head.max(), preset("kspace")
    np.save(output / "grid.npy", to_kspace(images) + noise[:, : 256**2].view_as(images))
    mask = MaskSettings("equispaced", 4)
    cartesian, rows = ScanDataModule("kspace", str(output / "grid.npy"), mask=mask).tasks[0], []
    paths = {"40 spokes": radial(40, shape), "spiral, 4x": spiral(shape)}
    for name, positions in (paths | {"402 spokes": radial(402, shape)}).items():
        samples, points = exact(images, positions), positions.flatten(0, 1)
        task = task_along(output, samples + noise[:, : len(points)].view_as(samples), positions)
        slices = milliseconds(
            *(partial(model.predict_step, t) for t in (cartesian, task)), rounds=1
        )
        ours, threads = Nufft(points, shape), torch.get_num_threads()
        plan = finufft.Plan(2, shape, 8, 5e-4, dtype="complex64", upsampfac=1.25, nthreads=threads)
        plan.setpts(*(points.T * math.tau / 256).contiguous().numpy())
        passes = milliseconds(
            lambda plan=plan: plan.execute_adjoint(plan.execute(images.numpy())),
            lambda ours=ours: ours.adjoint(ours.forward(images)),
        )
        rows.append([name, slices[1] / 1000, slices[1] / slices[0], passes[1] / passes[0]])
    return markdown(["Trajectory", "Seconds", "Over Cartesian", "NUFFT over finufft"], rows)
