"""BART as a peer, run as a program."""

import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import DEVNULL

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.scan import checksum
from lightning_vrld.io.bart import open_cfl
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.trajectory import Trajectory

FIRST_WEIGHT = 4e-3


def installed() -> bool:
    """Say whether `bart` can be run."""
    return shutil.which("bart") is not None


def best_l1_wavelets(kspace: Tensor, score: Callable[[Tensor], float], cache: Path) -> Tensor:
    """Return the `pics -l1` image (H, W) of k-space (coils, H, W) that scores highest.

    The maps are `ecalib`'s, in one set or two, or with a smaller kernel where the centre is too
    narrow for its own. For each, the weight is doubled or halved for as long as
    the score rises. Images are kept in the cache, so that other scores can reuse them.
    """
    folder, unit = cache / f"{checksum(kspace):08x}", float(kspace.abs().max())
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / "kspace", kspace / unit)
    lines = calibration_width(kspace.any(0), 18)
    narrow = [("-m1", "-c0", f"-k{max(3, lines // 3)}")] * (lines < 18)
    calibrations = [("-m1",), ("-m2",), *narrow][: 3 if len(kspace) > 1 else 1]
    if len(kspace) == 1:
        _write(folder / "maps_1", torch.ones_like(kspace))

    bart = partial(_run, folder)

    def image(kind: int, doublings: int) -> Tensor:
        maps = bart("ecalib", *calibrations[kind], "kspace", f"maps_{kind + 1}").stem
        options = ("-S", "-l1", f"-r{FIRST_WEIGHT * 2**doublings}", "-i100")
        found = open_cfl(bart("pics", *options, "kspace", maps, f"image_{kind + 1}_{doublings}"))
        parts = np.reshape(found, (*kspace.shape[1:], -1))
        # Along an axis of odd length, `pics` leaves the image one pixel from where `fft` puts it.
        parts = np.roll(parts, [-(side % 2) for side in kspace.shape[1:]], (0, 1))
        return unit * torch.from_numpy(np.linalg.norm(parts, axis=-1))

    return max(
        (_climb(partial(image, kind), score) for kind in range(len(calibrations))), key=score
    )


def best_along_trajectory(
    samples: Tensor,
    trajectory: Trajectory,
    score: Callable[[Tensor], float],
    cache: Path,
    full: Tensor | None = None,
) -> Tensor:
    """Return the coil images (coils, H, W) of `pics -l1 -t` that score highest.

    The maps are the best of `nlinv`'s, `ecalib`'s from the gridded centre and, if given, `ecalib`'s
    from the `full` Cartesian k-space. The weight is searched with density weights and without.
    """
    folder, unit = cache / f"{checksum(samples):08x}", float(samples.abs().max())
    folder.mkdir(parents=True, exist_ok=True)
    bart, (height, width) = partial(_run, folder), trajectory.shape
    positions, samples = F.pad(trajectory.positions, (0, 1)).T, samples / unit
    for name, used in (("all", slice(None)), ("low", positions.norm(dim=0) < 23)):
        _write(folder / name, samples[:, None, used])
        _write(folder / f"{name}_at", positions[None, :, used])
    _write(folder / "weights", trajectory.density.rsqrt()[None, None])

    def padded(name: str, times: int = 1) -> str:
        sides = ("0", str(times * height), "1", str(times * width))
        spectrum = bart("fft", "-u", "3", name, f"{name}_k").stem
        return bart("resize", "-c", *sides, spectrum, f"{name}_padded").stem

    bart("nufft", "-i", "-d48:48:1", "-t", "low_at", "low", "gridded")
    maps = [bart("ecalib", "-m1", "-c0", padded("gridded"), "maps_gridded").stem]
    bart("nlinv", "-i12", "-t", "low_at", "low", "rough", "coils")  # On twice the field of view.
    bart("fft", "-iu", "3", padded("coils", 2), "wide")
    bart("resize", "-c", "0", str(height), "1", str(width), "wide", "cut")
    maps.append(bart("normalize", "8", "cut", "maps_nlinv").stem)
    if full is not None:
        _write(folder / "full", full)
        maps.append(bart("ecalib", "-m1", "-c0", "full", "maps_full").stem)

    def images(name: str, weighted: bool, doublings: int) -> Tensor:
        weight = FIRST_WEIGHT * 2.0 ** (doublings - 1 + weighted)
        options = ("-e", "-S", "-l1", f"-r{weight}", "-i200", *("-p", "weights") * weighted)
        made = bart("pics", *options, "-t", "all_at", "all", name, f"{name}_{weighted}_{doublings}")
        found = np.squeeze(open_cfl(made))[..., None] * np.squeeze(open_cfl(folder / f"{name}.cfl"))
        return unit * torch.from_numpy(found).permute(2, 0, 1)

    best = max(maps, key=lambda name: score(images(name, True, 0)))
    return max((_climb(partial(images, best, w), score) for w in (True, False)), key=score)


def delays(samples: Tensor, positions: Tensor, folder: Path, *options: str) -> list[float]:
    """Return `estdelay`'s [xx, yy, xy] for (coils, spokes, samples) at (spokes, samples, 2)."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, array in (("at", F.pad(positions, (0, 1))), ("spokes", samples[..., None])):
        shape = " ".join(map(str, reversed(array.shape)))
        (folder / f"{name}.hdr").write_text(f"# Dimensions\n{shape}\n")
        array.numpy().astype("<c8").tofile(folder / f"{name}.cfl")
    command = ["bart", "estdelay", *options, "at", "spokes"]
    said = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    second, first, both = map(float, said.split(":"))  # As `bart traj -q` takes them.
    return [first, second, both]


def _climb(image: Callable[[int], Tensor], score: Callable[[Tensor], float]) -> Tensor:
    """Double or halve a weight for as long as the score of its image rises."""
    place = 0
    for step in (1, -1):
        while abs(place) < 8 and score(image(place + step)) > score(image(place)):
            place += step
    return image(place)


def _run(folder: Path, *arguments: str) -> Path:
    """Run a tool, unless its last output is there already."""
    made = folder / f"{arguments[-1]}.cfl"
    if not made.exists():
        subprocess.run(["bart", *arguments[:-1], "new"], cwd=folder, check=True, stdout=DEVNULL)
        for suffix in (".hdr", ".cfl"):
            (folder / f"new{suffix}").replace(made.with_suffix(suffix))
    return made


def _write(path: Path, coils: Tensor) -> None:
    array = np.moveaxis(coils.numpy(), 0, -1)[:, :, None]
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.T.astype("<c8").tofile(path.with_suffix(".cfl"))
