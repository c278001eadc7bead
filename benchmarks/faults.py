"""Simulated scans of test subjects, with the faults of real scanners, beside clean ones."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import finufft
import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import lightning_vrld as vrld
from benchmarks.common import first_slices
from lightning_vrld.core.grids import to_kspace
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.io.images import load_image
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.report.tables import markdown

SIDE, SUBJECTS = 112, 4
Faults = dict[str, Any]

CT: list[Faults] = [
    *({"fan": 1, "axis": columns} for columns in (0.5, 4)),
    {"truncated": 1, "axis": 3},
    *({"tilt": columns} for columns in (0.3, 1.5)),
    *({"rings": spread} for spread in (0.005, 0.02, 0.05)),
    {"stripes": 0.1},
    *({"hardening": apart} for apart in (0.3, 0.6)),
    {"axis": 2.3, "rings": 0.02},
    {"fan": 1, "axis": 2.3, "hardening": 0.6},
    {"rings": 0.02, "hardening": 0.6},
]
MRI: list[Faults] = [
    *({"spikes": height} for height in (0.03, 0.3)),
    *({"shots": pixels} for pixels in (0.5, 2, 4)),
    {"shots": 2, "spikes": 0.2},
    *({name: 2} for name in ("jump", "drift")),
    *({"rotation": degrees} for degrees in (1, 4)),
    {"late rotation": 4},
    {"other plane": 0.3},
    *({"radial": 1, "delay": samples} for samples in (0.3, 2)),
    *({kind: 1, "cycles": cycles} for kind in ("radial", "spiral") for cycles in (0.5, 2)),
    {"radial": 1, "delay": 1, "cycles": 1},
    {"radial": 1, "delay": 1, "spikes": 0.2},
    *(
        {kind: 1, name: size}
        for kind in ("radial", "spiral")
        for name, size in (("shots", 0.5), ("drift", 2), ("late rotation", 4), ("other plane", 0.3))
    ),
    {"radial": 1, "delay": 1, "jump": 2},
]
KINDS = ("fan", "truncated", "radial", "spiral")
OFF = {
    "ct": {"remove_stripes": False, "hardening": 0, "centre": (SIDE - 1) / 2},
    "mri": dict.fromkeys(
        ("spikes", "gradient_delay", "off_resonance", "readout_gains", "shifts"), 0
    )
    | {"refine_maps": False},
}


def run(data: Path | None, output: Path, part: str) -> str:
    """Give the table of `ct` or `mri` faults, or what the fits cost `clean` scans."""
    if data is None:
        return "This part needs --data.\n"
    if part == "clean":
        return _clean(data)
    rows, clean = [], {}
    for faults in CT if part == "ct" else MRI:
        kind = tuple(name for name in faults if name in KINDS)
        if kind not in clean:
            clean[kind] = _scores(data, part, dict.fromkeys(kind, 1))
            rows.append(_row(" ".join(("clean", *kind)), clean[kind], clean[kind]))
        label = ", ".join(name if name in KINDS else f"{name} {n}" for name, n in faults.items())
        rows.append(_row(label, _scores(data, part, faults), clean[kind]))
        print(rows[-1], flush=True)
    return markdown(["Scan", "Error", "Over clean", "`std` / error", "Flagged `motion`"], rows)


def _row(label: str, scores: np.ndarray, clean: np.ndarray) -> list[str]:
    def spread(values: np.ndarray) -> str:
        return f"{np.median(values):.2f} ({values.min():.2f} to {values.max():.2f})"

    errors, bars, flagged = scores[:3]
    cells = [spread(errors / clean[0]), spread(bars), f"{flagged.sum():.0f}"]
    return [label, f"{np.median(errors):.1%}", *cells]


def _clean(data: Path) -> str:
    rows = []
    for part, kinds in (("ct", ("parallel", "fan")), ("mri", ("lines", "radial", "spiral"))):
        for kind in kinds:
            on, off = (_scores(data, part, {kind: 1}, options) for options in ({}, OFF[part]))
            gains = 20 * np.log10(off[0] / on[0])
            cells = [f"{gains.min():+.2f} to {gains.max():+.2f}", f"{on[2:4].sum():.0f}"]
            rows.append([kind, *cells, f"{np.median(on[4] / off[4]):.2f}"])
    return markdown(["Clean scans", "Gain from the fits, dB", "Faults reported", "Time"], rows)


def _scores(data: Path, part: str, faults: Faults, options: Faults | None = None) -> np.ndarray:
    """Return (5, subjects) the error, `std` over it, the flag of motion, the fits, and seconds."""
    scores = []
    for image in _subjects(data, part):
        make, truth = (_sinogram if part == "ct" else _kspace)(image, faults)
        began = time.perf_counter()
        result = vrld.reconstruct(make(**(options or {})), progress=False)
        seconds = (time.perf_counter() - began) / len(result.metrics)
        found, std = result.maps["reconstruction"][0], result.maps["std"][0]
        moves = {"drift", "jump", "shots"} if faults.keys() & set(KINDS) else {"drift", "jump"}
        has_moved = bool(moves & faults.keys())
        # A drifting object has no one position, and a hardened beam no one scale.
        moved = phase_cross_correlation(
            found, truth(np.zeros(2)), upsample_factor=50, normalization=None
        )[0]
        target = truth(moved * has_moved)
        inside = ndimage.binary_fill_holes(target > 0.1 * target.max())
        inside &= np.hypot(*(np.indices(target.shape) - SIDE / 2)) < SIDE * (
            0.45 if part == "ct" else 1
        )
        gain = found[inside].mean() / target[inside].mean() if "hardening" in faults else 1
        miss = np.linalg.norm((found / gain - target)[inside])
        sizes = miss / np.linalg.norm(target[inside]), np.linalg.norm(std[inside]) / gain / miss
        scores.append([*sizes, "motion" in result.flags, len(result.metrics[0]["fitted"]), seconds])
    return np.transpose(scores)


def _subjects(data: Path, part: str) -> Iterator[np.ndarray]:
    folders = ("ct", "body_ct") if part == "ct" else ("brain", "body_mri")
    for folder in folders:
        for task in first_slices(data / folder / "test", part, 448)[: SUBJECTS // 2]:
            image = load_image(task.reader, 0, 448)
            image = (
                (image / 1000 + 1).clamp(min=0) if part == "ct" else image / image.quantile(0.999)
            )
            side = 400 if part == "ct" else SIDE - 12
            image = F.interpolate(image[None, None], (side, side), mode="bilinear", antialias=True)
            yield np.pad(image[0, 0].numpy(), 24 if part == "ct" else 6)


def _sinogram(image: np.ndarray, faults: Faults) -> tuple[Any, Any]:
    """Take 60 views over half a turn, of 20,000 photons a ray, from pixels four times as fine."""
    random, zoom = np.random.default_rng(0), 0.6 if "truncated" in faults else 1
    image = image * (np.hypot(*(np.indices(image.shape) - 223.5)) < 200)
    image = (2 * image / image.sum(1).max()).astype("f4")
    source, rows = 2.5 * SIDE if "fan" in faults else np.inf, []
    for height in (-1, 0, 1) if "tilt" in faults else (0,):
        offset = faults.get("axis", 0) + height * faults.get("tilt", 0)
        angles = tuple(np.radians(np.arange(60) * 3.0))
        rays = Geometry(image.shape, angles, 4 * SIDE, zoom, 4 * offset, 4 * source)
        sums = CompiledProjector(rays).forward(torch.from_numpy(image)[None, None])[0].numpy()
        rows.append(sums.reshape(60, SIDE, 4).mean(2))
    lines, apart = np.stack(rows, 1), faults.get("hardening", 0)
    lines = lines - np.log(np.cosh(apart * lines))  # Two energies.
    lines += faults.get("rings", 0) * random.normal(size=SIDE)
    for first, width in zip(random.integers(15, SIDE - 15, 4), (1, 1, 2, 3), strict=True):
        lines[..., first : first + width] += faults.get("stripes", 0) * random.uniform(-1, 1)
    values = -np.log(random.poisson(2e4 * np.exp(-lines)) / 2e4)
    fan = {"source_origin": source, "source_detector": source} if "fan" in faults else {}
    fine = 223.5 + (np.indices((4 * SIDE,) * 2) - 2 * SIDE + 0.5) * zoom
    truth = ndimage.map_coordinates(image, fine, order=1).reshape(SIDE, 4, SIDE, 4).mean((1, 3))

    def make(**options: Any) -> vrld.Sinogram:
        return vrld.Sinogram(values, axes="vsd", arc=180, intensities=False, **fan, **options)

    return make, lambda _: 4 * zoom * truth


def _kspace(image: np.ndarray, faults: Faults) -> tuple[Any, Any]:
    """Take eight coils: every third line and 16 central ones, 48 spokes, or a spiral at 1.5x."""
    random, maps = np.random.default_rng(0), birdcage_maps(8, image.shape).numpy()
    down, right = np.indices(image.shape) / SIDE - 0.5
    phase = np.exp(2j * (right + down**2))

    def moved(shift: np.ndarray, values: np.ndarray = image) -> np.ndarray:
        return maps * np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(values * phase), shift))

    def noise(*shape: int) -> np.ndarray:
        return random.normal(0, 0.007, (*shape, 2)) @ [1, 1j]

    def seen(count: int) -> Iterator[np.ndarray]:
        """Yield the coils' images during each of so many lines or readouts."""
        for number in range(count):
            is_odd, is_late = number % 2, number > 0.58 * count
            sizes = {"shots": is_odd, "jump": is_late, "drift": 2 * number / count - 1}
            shift = sum(faults.get(name, 0) * size for name, size in sizes.items())
            turn = faults.get("rotation", 0) * is_odd + faults.get("late rotation", 0) * is_late
            values = ndimage.rotate(image, turn, reshape=False) if turn else image
            values = values + faults.get("other plane", 0) * is_odd * (image.T - image)
            yield moved(shift * np.array((0.6, 0.8)), values)

    options = {"noise_floor": False}
    if faults.keys() & set(KINDS):
        positions = options["trajectory"] = _spokes() if "radial" in faults else _spiral()
        actual = positions + np.gradient(positions, axis=1) * faults.get("delay", 0) * [1, 0.7]
        paths = np.ascontiguousarray(2 * np.pi * actual.swapaxes(1, 2) / SIDE)
        pairs = zip(paths, seen(len(paths)), strict=True)
        values = np.stack([finufft.nufft2d2(*k, x, nthreads=1) / SIDE for k, x in pairs], 1)
        values *= np.exp(2j * np.pi * faults.get("cycles", 0) * np.linspace(0, 1, values.shape[-1]))
        values, options["image_size"] = values + noise(*values.shape), SIDE
    else:
        values = np.zeros(maps.shape, complex)
        for line, images in enumerate(seen(SIDE)):
            if line % 3 == SIDE // 2 % 3 or abs(line - SIDE / 2 + 0.5) < 8:
                kspace = to_kspace(torch.from_numpy(images)).numpy()
                values[..., line] = kspace[..., line] + noise(8, SIDE)
    flat, peak = values.reshape(8, -1), abs(values).max()
    for point in random.choice(np.flatnonzero(flat[0]), 3):
        flat[:, point] += faults.get("spikes", 0) * peak * np.exp(2j * np.pi * random.random(8))

    def make(**more: Any) -> vrld.KSpace:
        return vrld.KSpace(flat.reshape(values.shape).astype("c8"), **options, **more)

    return make, lambda shift: np.linalg.norm(moved(shift), axis=0)


def _spokes() -> np.ndarray:
    turns = np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(48))
    return (turns[:, None] * np.arange(-SIDE, SIDE) / 2)[..., None].view(float)


def _spiral() -> np.ndarray:
    progress = np.linspace(0, 1, SIDE**2 // 10)
    radii = progress / np.sqrt(0.1 + 0.9 * progress)
    turns = SIDE / 24 * radii**0.7 + np.arange(8)[:, None] / 8
    return (SIDE / 2 * radii * np.exp(2j * np.pi * turns))[..., None].view(float)
