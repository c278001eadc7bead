"""Coil maps for simulated scans, and coil compression."""

import cmath
import math

import torch
from torch import Tensor

from lightning_vrld.core import HOST, Storage


def birdcage_maps(coils: int, shape: tuple[int, ...], storage: Storage = HOST) -> Tensor:
    """Return `sigpy.mri.birdcage_maps((coils, H, W), r=1.5)`, whose squares sum to one.

    They are made a coil at a time, where SigPy holds ten times the result in memory.
    """
    down, right = (torch.arange(side) / (side / 2) - 1 for side in shape)
    maps, power = storage.empty((coils, *shape), torch.complex64), torch.zeros(shape)
    for coil in range(coils):
        turn = cmath.rect(1, coil * math.tau / coils)
        field = 1 / (torch.complex(1.5 * turn.imag - down[:, None], 1.5 * turn.real - right) * turn)
        maps[coil] = field
        power += field.real.square() + field.imag.square()
    return maps.mul_(power.rsqrt())


def principal_coils(signals: Tensor, energy: float) -> Tensor:
    """Return the coil compression (virtual, coils) that keeps `energy` of signals (coils, ...)."""
    width = 2**18 // len(signals)
    pieces = (piece.to(torch.complex128) for piece in signals.flatten(1).split(width, 1))
    values, vectors = torch.linalg.eigh(sum(piece @ piece.mH for piece in pieces))
    kept = values.flip(0).cumsum(0) / values.sum()
    count = min(int((kept < energy).sum()) + 1, len(signals))
    matrix: Tensor = vectors.flip(1)[:, :count].mH
    # An eigenvector's phase is arbitrary. Fixing it makes results repeat across machines.
    anchor = torch.linspace(1, 2, len(signals), device=signals.device).pow(3).to(matrix.dtype)
    return (matrix * torch.exp(-1j * (matrix @ anchor).angle())[:, None]).to(signals.dtype)


def balanced(matrix: Tensor) -> Tensor:
    """Rotate a compression (virtual, coils) so that each virtual coil holds equal energy.

    The first principal coil holds most of the signal, so a subset's gradient would hinge on whether
    it is drawn. A rotation changes neither the full gradient nor the noise.
    """
    rotated: Tensor = torch.fft.fft(matrix, dim=0, norm="ortho")
    return rotated


def coil_power(signals: Tensor) -> Tensor:
    """Return the sum of squares of complex signals (coils, ...). Torch's norm is far slower."""
    return torch.view_as_real(signals.resolve_conj()).square().sum(0).sum(-1)


def mix(matrix: Tensor, signals: Tensor) -> Tensor:
    """Combine maps or data (coils, ...) into virtual coils (virtual, ...)."""
    return torch.tensordot(matrix, signals, 1)
