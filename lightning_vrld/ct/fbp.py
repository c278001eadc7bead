"""Filtered back-projection, for parallel and fan beams and any list of angles."""

import math
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.system.threads import in_threads, shares_of


def fbp(sinogram: Tensor, geometry: Geometry) -> Tensor:
    """Reconstruct an image (H, W) from line integrals (views, detectors), on the host."""
    from lightning_vrld.ct.kernels import back_project  # Here, so that MRI never waits for numba.

    fan_angles = torch.atan(geometry.positions() / geometry.source)
    weights = _ray_weights(geometry, fan_angles) * fan_angles.cos()
    filtered = ramp_filter(sinogram * weights.to(sinogram)) / geometry.spacing
    views, image = F.pad(filtered.float(), (1, 2)).numpy(), np.zeros(geometry.shape, np.float32)
    downs, rights = (
        np.arange(side, dtype=np.float32) - at
        for side, at in zip(geometry.shape, geometry.pivot, strict=True)
    )
    centre = (geometry.detectors + 1) / 2 + geometry.offset
    rays = (np.array(geometry.angles, float), geometry.spacing, centre, 1 / geometry.source)
    cuts = shares_of(len(image), len(views) * len(rights))
    in_threads([partial(back_project, image[c], downs[c], rights, views, *rays) for c in cuts])
    return torch.from_numpy(image)


def ramp_filter(sinogram: Tensor) -> Tensor:
    """Convolve each view (..., detectors) with the band-limited ramp of Kak and Slaney."""
    detectors = sinogram.shape[-1]
    size = 2 ** math.ceil(math.log2(2 * detectors))
    lags = torch.fft.fftfreq(size, 1 / size).round().to(sinogram)
    kernel = torch.where(lags % 2 == 1, -1 / (math.pi * lags).square(), 0.25 * (lags == 0))
    filtered: Tensor = torch.fft.irfft(torch.fft.rfft(sinogram, size) * torch.fft.rfft(kernel).real)
    return filtered[..., :detectors]


def _ray_weights(geometry: Geometry, fan_angles: Tensor) -> Tensor:
    """Return the arc that each ray stands for, shared between two rays on the same line."""
    angles = torch.tensor(geometry.angles, dtype=torch.float64)
    if math.isinf(geometry.source):
        return _arcs(angles, math.pi)[0][:, None]
    arcs, first, covered = _arcs(angles, math.tau)
    if covered > math.tau - 1e-6:
        return arcs[:, None] / 2

    def window(angle: Tensor) -> Tensor:
        # It fades at both ends of the scan, so that the shares change smoothly (Noo et al. 2002).
        along = (angle - first) % math.tau
        return (torch.minimum(along, covered - along) / 0.3).clamp(0, 1).mul(math.pi / 2).sin() ** 2

    direct, opposite = window(angles)[:, None], window(angles[:, None] + math.pi - 2 * fan_angles)
    return arcs[:, None] * direct / (direct + opposite).clamp(min=1e-12)


def _arcs(angles: Tensor, period: float) -> tuple[Tensor, float, float]:
    """Return each view's share of a circle, where the scanned range starts, and its length."""
    around, order = (angles % period).sort()
    gaps = around.diff(append=around[:1] + period)
    widest = int(gaps.argmax())
    others = torch.cat([gaps[:widest], gaps[widest + 1 :]])
    # A gap far wider than the rest is a missing wedge, which its neighbours must not fill.
    if len(others) and 0 < 2.5 * others.max() < gaps[widest]:
        gaps[widest] = others.max()
    arcs = torch.empty_like(gaps).index_copy_(0, order, (gaps + gaps.roll(1)) / 2)
    return arcs, float(around[(widest + 1) % len(around)] - gaps[widest] / 2), float(gaps.sum())
