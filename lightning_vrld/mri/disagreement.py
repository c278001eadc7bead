"""How far the lines of a grid disagree, and which shifts of the object would reconcile them.

The coils see more than an image needs. At each place along the readout, the best image is a small
dense problem, so it can be projected out of a Gauss-Newton step exactly (variable projection).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.grids import frequencies, to_images, to_kspace
from lightning_vrld.mri.coils import coil_power
from lightning_vrld.mri.shifting import changes_of, slopes_of

FIRST, FURTHER = 0.03, 0.05
"""The share of the misfit that the first course of motion, and each further one, must explain."""
MOST_COURSES = 12
APART = 1.2
"""How many times better the lines must fit with an image for each shot."""
MAP_ERROR = 0.012
"""The share of the data that maps may miss. It counts as misfit even where the image hides it."""
PRIOR = 0.3
"""The weight of a Gaussian prior with the image's own brightness and spectrum."""


@dataclass(frozen=True)
class Disagreement:
    """What no image explains of k-space, in units of the noise.

    Args:
        image: The best one (H, W).
        residual: What it leaves (H, coils, lines), at each place along the readout.
        misfit: The sum of its squares, with the image's cost and the maps' error.
        maps: (H, coils, W).
        encode: Takes a row of the image to the lines (lines, W).
        factor: The Cholesky factors (H, W, W) of the image's normal equations.
    """

    image: Tensor
    residual: Tensor
    misfit: float
    maps: Tensor
    encode: Tensor
    factor: Tensor

    @classmethod
    def of(cls, kspace: Tensor, maps: Tensor, lines: Tensor, reach: float) -> Self:
        """Judge k-space (coils, H, W) by those of its `lines` (W,) within `reach` of the centre."""
        right = frequencies(kspace.shape[1:])[1]
        waves = to_kspace(torch.eye(len(lines)) + 0j, (-2,))
        weights = (1 + (right[lines] * len(lines) / reach) ** 4).rsqrt()
        encode, sees = waves[lines] * weights[:, None], maps.transpose(0, 1)
        data = to_images(kspace, (-2,))[..., lines].transpose(0, 1) * weights  # (H, coils, lines)

        bright = F.avg_pool2d(coil_power(to_images(kspace))[None], 3, 1, 1)[0] + 1
        spectrum = np.interp(right, right[lines], coil_power(kspace).mean(0)[lines].log1p())
        prior = waves.mH @ (waves / torch.from_numpy(np.exp(spectrum)).float()[:, None])
        prior = PRIOR * (prior + (1 / bright).diag_embed())
        normal = (sees.mH @ sees) * (encode.mH @ encode) + prior
        floor = 1e-6 * torch.eye(len(lines))  # For data with no noise.
        factor = torch.linalg.cholesky((normal + floor).to(torch.complex128)).to(maps.dtype)
        back = ((data @ encode.conj()) * sees.conj()).sum(1)
        image = torch.cholesky_solve(back[..., None], factor)[..., 0]
        residual = data - (sees * image[:, None]) @ encode.T
        cost = (
            residual.abs().square().sum()
            + (image.conj() * (prior @ image[..., None])[..., 0]).real.sum()
        )
        cost += (MAP_ERROR * data).abs().square().sum()
        return cls(image, residual, float(cost) + 1e-20, sees, encode, factor)

    def _effects(self, changes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Weigh changes (n, H, W) of the image that each line sees, against the misfit.

        Returns its slope (lines, n), its curvature (lines, n, n) if the common image were fixed,
        and what (H, W, lines, n) that image is asked to take up.
        """
        data = (self.maps * changes[:, :, None]) @ self.encode.T
        slope = (data.conj() * self.residual).sum((1, 2)).real.T
        curvature = torch.einsum("phcl,qhcl->lpq", data.conj(), data).real
        asked = torch.einsum("hcw,nhcl->hwln", self.maps.conj(), data) * self.encode.mH[..., None]
        return slope.double(), curvature.double(), asked

    def _taken_up(self, asked: Tensor) -> Tensor:
        """Turn (H, W, ...) into real vectors (values, ...), whose products are lost curvature."""
        parts = torch.linalg.solve_triangular(self.factor, asked.flatten(2), upper=False)
        return torch.cat([parts.real, parts.imag]).view(-1, *asked.shape[2:])

    def weights(self, courses: Tensor, shifts: Tensor, zoom: Tensor) -> Tensor:
        """Weigh (courses, 2) the few courses (lines, courses) that best take the place of `shifts`.

        Those (lines, 2) are already undone. All are in pixels that are `zoom` (2,) of the image's.
        """
        falls, alone, asked = self._effects(slopes_of(self.image))
        lost = self._taken_up(asked).flatten(1)
        of_lines, misfit = torch.block_diag(*alone) - lost.T @ lost, self.misfit
        basis = torch.kron(courses.contiguous(), zoom.double().diag())
        slope = basis.T @ (falls.flatten() + of_lines @ (shifts * zoom).flatten())
        # A course that the data hardly see would take any size.
        curvature = basis.T @ of_lines @ basis + 1e-3 * misfit * torch.eye(len(slope))
        pairs, weights = torch.arange(len(slope)).view(-1, 2), torch.zeros_like(slope)
        taken: list[int] = []
        for _ in range(MOST_COURSES):
            known = curvature[:, taken] @ torch.linalg.solve(
                curvature[taken][:, taken], curvature[taken]
            )
            blocks = (curvature - known)[pairs[:, :, None], pairs[:, None]]
            left = (slope - curvature @ weights)[pairs]
            gains = (left * torch.linalg.solve(blocks + 1e-6 * misfit * torch.eye(2), left)).sum(1)
            if not gains.max() > (FURTHER if taken else FIRST) * misfit:
                break
            taken += pairs[gains.argmax()].tolist()
            weights[taken] = torch.linalg.solve(curvature[taken][:, taken], slope[taken])
        return weights.view(-1, 2)

    def change(self, shots: Tensor) -> tuple[float, float]:
        """See whether one of the shots (lines, shots) saw an image that had turned or changed.

        Returns the share of the misfit that this explains, and its size over that of the image.
        """
        changes = changes_of(self.image)
        changes = changes / changes.flatten(1).norm(dim=1)[:, None, None].clamp(min=1e-20)
        falls, alone, asked = self._effects(changes * self.image.norm())
        shots = shots[:, shots.mean(0) > 0.2]
        lost = self._taken_up(torch.einsum("hwln,ls->hwsn", asked, shots.to(asked)))
        curvature = torch.einsum("ls,lpq->spq", shots, alone) - torch.einsum(
            "vsp,vsq->spq", lost, lost
        )
        slope = shots.T @ falls
        sizes = torch.linalg.solve(curvature + 10 * self.misfit * torch.eye(len(changes)), slope)
        gains = (sizes * slope).sum(1) / self.misfit
        return float(gains.max()), float(
            torch.tensordot(sizes[gains.argmax()].to(changes), changes, 1).norm()
        )


def between_shots(kspace: Tensor, maps: Tensor, lines: Tensor) -> float:
    """Return how far, as a share, two or three shots of neighbouring lines (W,) saw other images.

    A fold-over also fits better with an image for each shot, but the more shots, the better still.
    """
    numbers = torch.arange(len(lines))
    judged = partial(Disagreement.of, kspace, maps, reach=math.inf)
    fits = [[judged(lines & (numbers % n == shot)) for shot in range(n)] for n in range(1, 5)]
    misfits = [sum(fit.misfit for fit in shots) for shots in fits]
    for shots, misfit, further in zip(fits[1:], misfits[1:], misfits[2:], strict=False):
        if misfits[0] > APART * misfit and further > 1.05 * misfit:
            spectra = torch.stack([to_kspace(fit.image, (-1,))[:, lines] for fit in shots])
            return float(spectra.std(0).norm() / spectra.mean(0).norm())
    return 0.0
