"""Tell the coils of one slice from the slices of one coil, which have the same shape."""

import numpy as np
import torch
from numpy.fft import fftfreq, fftshift

from lightning_vrld.inverse.grids import centre_of, to_images
from lightning_vrld.mri.coil_maps import calibration_shape
from lightning_vrld.readers.reader import Array

MOST_UNSHARED = 0.12
"""Measured coils leave up to 0.04 of their edges unshared, and eight slices of a head about 0.3."""
ONE_SHADING = 0.04
"""Most coil arrays leave 0.4 of their coarsest power unshared, and nearby slices about 0.01."""


def are_coils(kspace: Array) -> bool:
    """Say whether k-space (N, H, W) may be N coils."""
    # Only the ACS region gives images free of aliasing. Edges are sought along its longer side.
    box = calibration_shape(torch.from_numpy(kspace.any(0)), max(kspace.shape[1:]))
    block = centre_of(torch.from_numpy(kspace), box).numpy()
    block = block if block.shape[1] >= block.shape[2] else block.swapaxes(1, 2)
    return not _differ_in_detail_alone(block) and _share_their_edges(block)


def _differ_in_detail_alone(block: Array) -> bool:
    """Say whether N images have one shading, but other anatomy. This needs little signal."""
    count, rows, columns = block.shape
    if count < 2 or min(rows, columns) < 8:
        return False
    down, across = np.ogrid[-(rows // 2) : (rows + 1) // 2, -(columns // 2) : (columns + 1) // 2]
    # A small object has a wide peak, so distances are in widths of the peak.
    power = np.square(abs(block), dtype=float).sum(0)
    widths = [max(1, (side > side.max() / 4).sum() / 2) for side in (power.max(1), power.max(0))]
    radius, block = np.hypot(down / widths[0], across / widths[1]), block.astype(complex)
    rings = radius <= 3, (radius > 3) & (radius <= 10), radius >= np.quantile(radius, 0.8)
    if not rings[1].any():
        return False
    coarse, middle, fine = (
        np.linalg.eigvalsh(block[:, ring] @ block[:, ring].conj().T / ring.sum()) for ring in rings
    )
    shading = coarse[:-1].sum() / coarse.sum()
    anatomy = (middle[:-1].sum() - 1.2 * fine[:-1].sum()) / middle.sum()
    return bool(shading < ONE_SHADING and anatomy > 0.005 + 3 * shading)


def _share_their_edges(block: Array) -> bool:
    """Say whether N images differ by only a factor over a few pixels, as those of coils do."""
    count, rows, columns = block.shape
    if rows < 48 or not columns:
        return True
    down, across = fftshift(fftfreq(rows))[:, None], fftshift(fftfreq(columns)) * columns / rows
    band = down * np.exp(-(down**2 + across**2) / 0.04)
    edges, run = to_images(torch.from_numpy(block * band)).numpy(), max(4, rows // 20)
    cut = edges[:, : rows // run * run].reshape(count, -1, run, columns)
    runs = cut.transpose(1, 3, 0, 2).reshape(-1, count, run)
    powers = np.linalg.svd(runs, compute_uv=False) ** 2
    total, unshared = powers.sum(1), powers[:, 1:].sum(1)
    noise = total[total <= np.quantile(total, 0.25)].mean()
    strong = total >= np.quantile(total, 0.9)
    if total[strong].mean() <= 5 * noise:
        return True
    nearby = np.median((unshared[strong] - noise) / total[strong])
    everywhere = np.linalg.svd(np.hstack(runs[strong]), compute_uv=False) ** 2
    overall = 1 - everywhere[0] / everywhere.sum() - noise / total[strong].mean()
    # Slices that look alike leave little unshared. But they leave as much nearby as overall.
    return bool(nearby < np.clip(0.3 * overall, 0.015, MOST_UNSHARED))
