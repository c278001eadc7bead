"""BART as a peer, run as a program."""

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from subprocess import DEVNULL

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.inverse.content import checksum
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.readers.bart import open_cfl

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

    def bart(*arguments: str) -> Path:
        made = folder / f"{arguments[-1]}.cfl"
        if not made.exists():
            subprocess.run(["bart", *arguments[:-1], "new"], cwd=folder, check=True, stdout=DEVNULL)
            for suffix in (".hdr", ".cfl"):
                (folder / f"new{suffix}").replace(made.with_suffix(suffix))
        return made

    def image(kind: int, doublings: int) -> Tensor:
        maps = bart("ecalib", *calibrations[kind], "kspace", f"maps_{kind + 1}").stem
        options = ("-S", "-l1", f"-r{FIRST_WEIGHT * 2**doublings}", "-i100")
        found = open_cfl(bart("pics", *options, "kspace", maps, f"image_{kind + 1}_{doublings}"))
        parts = np.reshape(found, (*kspace.shape[1:], -1))
        # Along an axis of odd length, `pics` leaves the image one pixel from where `fft` puts it.
        parts = np.roll(parts, [-(side % 2) for side in kspace.shape[1:]], (0, 1))
        return unit * torch.from_numpy(np.linalg.norm(parts, axis=-1))

    def climb(kind: int) -> Tensor:
        place = 0
        for step in (1, -1):
            while abs(place) < 8 and score(image(kind, place + step)) > score(image(kind, place)):
                place += step
        return image(kind, place)

    return max(map(climb, range(len(calibrations))), key=score)


def _write(path: Path, coils: Tensor) -> None:
    array = np.moveaxis(coils.numpy(), 0, -1)[:, :, None]
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.T.astype("<c8").tofile(path.with_suffix(".cfl"))
