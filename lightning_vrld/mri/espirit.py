"""ESPIRiT (Uecker et al. 2014) with two sets of maps, and all of a centre that is oblong.

SigPy's gives one set, from a square.
"""

import itertools
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.threads import in_threads, shares_of

THRESHOLD = 0.01
"""Singular values count as signal down to this share of the largest, or down to the noise."""


def eigenmaps(centre: Tensor, shape: tuple[int, int], noise_std: float) -> tuple[Tensor, Tensor]:
    """Return the two largest eigenvalues (h, w, 2), and their vectors (h, w, coils, 2).

    A value near 1 means that the data hold signal at that place along that mix of the coils.

    Args:
        centre: Fully measured k-space (coils, rows, columns).
        shape: The grid (h, w) to evaluate on.
        noise_std: The noise level of each real component.
    """
    coils = len(centre)
    # A kernel that is wide for its region spans too little of the signal.
    kernel = [min(6, max(2 + (side > 6), int(side / 2.5))) for side in centre.shape[1:]]
    patches = centre.unfold(1, kernel[0], 1).unfold(2, kernel[1], 1).permute(0, 3, 4, 1, 2)
    patches = patches.flatten(3).flatten(0, 2).to(torch.complex128)
    powers, vectors = torch.linalg.eigh(patches @ patches.mH)
    noise = 2 * noise_std**2 * sum(side**0.5 for side in patches.shape) ** 2
    top = float(powers[-1])
    least = min(max(THRESHOLD**2 * top, noise), top / 100)
    signal = vectors[:, powers >= least]
    projection = (signal @ signal.mH).view(coils, *kernel, coils, *kernel).to(torch.complex64)
    rows, columns = map(_waves, shape, kernel)
    operator = torch.einsum("aijbkl,hik->hajbl", projection, rows)
    operator = torch.einsum("hajbl,wjl->hwab", operator, columns)
    found = {}

    def solve(rows: slice) -> None:
        found[rows.start] = torch.linalg.eigh(operator[rows])

    # Torch would go through the pixels on one thread.
    in_threads([partial(solve, rows) for rows in shares_of(shape[0], shape[1] * coils**3)])
    values, maps = (torch.cat([found[row][n][..., -2:] for row in sorted(found)]) for n in (0, 1))
    return values.flip(-1), maps.flip(-1)


def _waves(side: int, kernel: int) -> Tensor:
    """Return the wave (side, kernel, kernel) across the image for each pair of a kernel's taps."""
    places, taps = (torch.arange(side) - side // 2) / side, torch.arange(kernel)
    return torch.exp(2j * torch.pi * places[:, None, None] * (taps[:, None] - taps)) / kernel


def untangled(vectors: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """Turn two vectors (h, w, coils, 2) in their plane, so that the first varies smoothly.

    In the `overlap` (h, w), both eigenvalues are 1 and their vectors mix at random, which would cut
    up the image. So the first vector is carried in from outside, a pixel at a time.
    """
    first, weights = vectors[..., 0], torch.stack([torch.ones_like(overlap), overlap], -1)
    trust = (1 - overlap)[..., None] + 1e-6
    for _ in range(max(overlap.shape) // 2):
        nearby, passed_on = torch.zeros_like(vectors[..., 0, :]), trust
        for axis, step in itertools.product((0, 1), (-1, 1)):
            # Opposite edges are far apart in the body, so neighbours do not wrap around.
            index = (torch.arange(first.shape[axis]) + step).clamp(0, first.shape[axis] - 1)
            other, its_trust = first.index_select(axis, index), trust.index_select(axis, index)
            in_phase = other * (other.conj() * first).sum(-1, keepdim=True).sgn()
            nearby += its_trust * (vectors.conj() * in_phase[..., None]).sum(-2)
            passed_on = torch.maximum(passed_on, 0.7 * its_trust)
        rotation = F.normalize(nearby * weights, dim=-1, eps=1e-30)
        first, trust = (vectors * rotation[..., None, :]).sum(-1), passed_on
    across = torch.stack([-rotation[..., 1], rotation[..., 0]], -1).conj()
    return first, (vectors * across[..., None, :]).sum(-1)
