"""Estimate coil maps, by ESPIRiT (Uecker et al. 2014), and the smooth phase from the ACS region.

SigPy's ESPIRiT gives one set of maps, from a square. This gives two, from all of an oblong region.
"""

import itertools
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.grids import blurred, centre_of
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import coil_power
from lightning_vrld.system.threads import in_threads, shares_of

MIN_CALIBRATION = 6
FAIR_CALIBRATION = 8
"""What a default centre is widened to, if it falls short of the minimum."""
MAX_CALIBRATION = 24
GRID = 96
"""Maps are smooth, so they are found on a grid of at most this side, and interpolated."""
FOLDED = 1e-4
"""The share of the centre's energy that a second set must explain, to be taken unasked."""


def calibration_width(points: Tensor, most: int) -> int:
    """Return the side, up to `most`, of the largest fully measured square at the centre."""
    for width in range(min(most, *points.shape), 0, -1):
        if centre_of(points, (width, width)).all():
            return width
    return 0


def calibration_shape(points: Tensor, most: int = MAX_CALIBRATION) -> tuple[int, int]:
    """Stretch the central square of measured points (H, W) to up to twice its `most` side."""
    shape = [calibration_width(points, most)] * 2
    for axis in (0, 1):
        while shape[axis] < min(2 * most, points.shape[axis]):
            longer = (shape[0] + (axis == 0), shape[1] + (axis == 1))
            if not centre_of(points, longer).all():
                break
            shape[axis] += 1
    return shape[0], shape[1]


def find_maps(kspace: Tensor, points: Tensor, noise: Noise, sets: int | None) -> Tensor:
    """Return maps (sets, coils, H, W) of principal coils. Unset, the ACS region tells the sets."""
    return Espirit(kspace, points, noise).maps(sets)


class Espirit:
    """The eigenvectors of k-space (coils, H, W), from up to `most` lines of its central `points`.

    They are found on a grid of at most `side` pixels a side.
    """

    def __init__(
        self,
        kspace: Tensor,
        points: Tensor,
        noise: Noise,
        most: int = MAX_CALIBRATION,
        side: int = GRID,
    ) -> None:
        self._shape, self.folds, self.may_fold = kspace.shape[1:], False, False
        if len(kspace) == 1:
            self._vectors = torch.ones(1, 1, 1, 1) + 0j
            return
        white, grid = noise.whitened(kspace), (min(self._shape[0], side), min(self._shape[1], side))
        values, vectors = eigenmaps(
            centre_of(white, calibration_shape(points, most)), grid, noise.std
        )
        images = blurred(centre_of(white, grid), calibration_width(points, most))
        along = torch.einsum("hwcs,chw->hws", vectors.conj(), images).abs().square()
        # Few lines or motion raise the second eigenvalue too, but not so close to 1.
        self.folds = bool(along[..., 1][values[..., 1] > 0.98].sum() > FOLDED * along.sum())
        self._overlap = ((values[..., 1] - 0.9) / 0.07).clamp(0, 1)
        self.may_fold = bool((along[..., 1] * self._overlap).sum() > FOLDED / 100 * along.sum())
        # Back to the coils as they are, which give the image its units.
        if noise.whitening is not None:
            vectors = torch.linalg.qr(torch.linalg.inv(noise.whitening) @ vectors).Q
        self._vectors = vectors

    def maps(self, sets: int | None) -> Tensor:
        """Return (sets, coils, H, W).

        The first set's squares sum to one. The second is at right angles to it, and fades to zero
        away from where the object folds over.
        """
        if self._vectors.shape[2] == 1:
            return torch.ones(1, 1, *self._shape) + 0j
        if sets == 1 or not (sets or self.folds):
            return _enlarged(self._vectors[..., 0], self._shape)[None]
        first, second = (
            _enlarged(one, self._shape) for one in untangled(self._vectors, self._overlap)
        )
        second = _normalised(second - first * (first.conj() * second).sum(0))
        return torch.stack([first, second * resampled(self._overlap[None] + 0j, self._shape).real])


def _enlarged(vectors: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Turn vectors (h, w, coils) of any phase into maps (coils, H, W) whose squares sum to one."""
    maps = vectors.permute(2, 0, 1)
    return _normalised(resampled(maps * torch.exp(-1j * maps[0].angle()), shape))


def _normalised(maps: Tensor) -> Tensor:
    return maps / coil_power(maps).sqrt().clamp(min=1e-6)


def resampled(maps: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Resample (coils, h, w), keeping the FFT's centre, index n // 2, in its place."""
    rows, columns = (
        (2 * ((torch.arange(fine) - fine // 2) * (coarse / fine) + coarse // 2) + 1) / coarse - 1
        for fine, coarse in zip(shape, maps.shape[1:], strict=True)
    )
    grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1).expand(2, -1, -1, -1)
    parts = torch.stack([maps.real, maps.imag])
    return torch.complex(*F.grid_sample(parts, grid, "bilinear", "border", align_corners=False))


def smooth_phase(kspace: Tensor, maps: Tensor, width: int) -> Tensor:
    """Return the phase (sets, H, W), of modulus one, of the images of the central square."""
    return torch.exp(1j * (blurred(kspace, width) * maps.conj()).sum(1).angle())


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
    confidence = (1 - overlap)[..., None] + 1e-6
    for _ in range(max(overlap.shape) // 2):
        nearby, passed_on = torch.zeros_like(vectors[..., 0, :]), confidence
        for axis, step in itertools.product((0, 1), (-1, 1)):
            # Opposite edges are far apart in the body, so neighbours do not wrap around.
            index = (torch.arange(first.shape[axis]) + step).clamp(0, first.shape[axis] - 1)
            other = first.index_select(axis, index)
            other_confidence = confidence.index_select(axis, index)
            in_phase = other * (other.conj() * first).sum(-1, keepdim=True).sgn()
            nearby += other_confidence * (vectors.conj() * in_phase[..., None]).sum(-2)
            passed_on = torch.maximum(passed_on, 0.7 * other_confidence)
        rotation = F.normalize(nearby * weights, dim=-1, eps=1e-30)
        first, confidence = (vectors * rotation[..., None, :]).sum(-1), passed_on
    across = torch.stack([-rotation[..., 1], rotation[..., 0]], -1).conj()
    return first, (vectors * across[..., None, :]).sum(-1)
