"""The noise in measured k-space."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.core.grids import frequencies, to_images
from lightning_vrld.mri.coils import mix


@dataclass(frozen=True)
class Coverage:
    """Where the samples of k-space (coils, ...) lie.

    Args:
        radius: Each one's distance (...) from the centre, in cycles a pixel. NaN if not measured.
        images: Turns k-space into images (coils, H, W).
        fill: The share of the image's k-space that is measured.
    """

    radius: Tensor
    images: Callable[[Tensor], Tensor]
    fill: float

    @classmethod
    def of_grid(cls, points: Tensor) -> "Coverage":
        """Describe the measured points (H, W) of a grid."""
        radius = torch.hypot(*frequencies(points.shape)).where(points, torch.nan)
        return cls(radius, to_images, int(points.sum()) / points.numel())

    def ring(self, inner: float, outer: float = 1.0) -> Tensor:
        """Mark the measured points between two quantiles of distance from the centre."""
        least, most = (self.radius.nanquantile(share) for share in (inner, outer))
        return (self.radius >= least) & (self.radius <= most)


@dataclass(frozen=True)
class Noise:
    """Each real component's noise level, after any whitening (coils, coils)."""

    std: float
    whitening: Tensor | None = None

    @classmethod
    def of_covariance(cls, covariance: Tensor) -> "Noise":
        """Whiten noise of this covariance (coils, coils), and keep its total power."""
        power = float(covariance.diagonal().real.mean())
        whitening = torch.linalg.inv(torch.linalg.cholesky(covariance / power))
        return cls((power / 2) ** 0.5, whitening.to(torch.complex64))

    @classmethod
    def of_samples(cls, samples: Tensor) -> "Noise":
        """Whiten the noise of a noise scan (coils, samples)."""
        return cls.of_covariance(samples @ samples.mH / samples.shape[1])

    def covariance(self, coils: int) -> Tensor:
        """Undo `of_covariance`."""
        root = self.coloured(torch.eye(coils, dtype=torch.complex64)).to(torch.complex128)
        return 2 * self.std**2 * root @ root.mH

    def coloured(self, signals: Tensor) -> Tensor:
        """Undo `whitened`."""
        return signals if self.whitening is None else mix(torch.linalg.inv(self.whitening), signals)

    def whitened(self, signals: Tensor) -> Tensor:
        """Mix data or maps (coils, ...)."""
        return signals if self.whitening is None else mix(self.whitening, signals)


def estimate_noise(kspace: Tensor, coverage: Coverage, whiten: bool) -> Noise:
    """Estimate the noise of k-space (coils, ...). It is white unless it is clearly not."""
    covariance = _covariance(kspace, coverage) if whiten else None
    if covariance is None:
        return Noise(estimate_variance(kspace, coverage) ** 0.5)
    return Noise.of_covariance(covariance)


def checked(noise: Noise, kspace: Tensor, coverage: Coverage) -> tuple[Noise, tuple[str, ...]]:
    """Keep the level of a file's own noise scan, unless k-space (coils, ...) belies it.

    Such a scan may have another gain or bandwidth than its header says.
    """
    edge = estimate_variance(noise.whitened(kspace), coverage) ** 0.5
    words = "the coils' noise was whitened, by the file's noise scan"
    if edge / 3 < noise.std < 1.5 * edge:
        return noise, (words,)
    return replace(noise, std=edge), (f"{words}, whose level does not fit the data",)


def estimate_variance(kspace: Tensor, coverage: Coverage) -> float:
    """Estimate each real component's noise variance from the outermost measured points.

    Signal reaches that far, but lies along a few principal coils (coils, ...), while noise
    fills them all. So the median mix is taken. With one coil the estimate errs high.
    """
    edge = kspace[:, coverage.ring(0.85)].to(torch.complex128)
    powers = torch.linalg.svdvals(edge).square() / max(edge.shape)
    return max(float(powers.median()) / 2, 1e-16)


def _covariance(kspace: Tensor, coverage: Coverage) -> Tensor | None:
    """Estimate the coils' noise covariance (coils, coils), unless it may as well be white.

    Signal at the edge of k-space (coils, ...) must not pass for noise. So each mix of the coils
    is relieved of the share of its power that behaves as signal does.
    """
    edge = coverage.ring(0.7)
    coils, count = len(kspace), int(edge.sum())
    if count < 16 * coils:
        return None
    samples = kspace[:, edge].to(torch.complex128)
    powers, modes = torch.linalg.eigh(samples @ samples.mH / count)
    signal = _signal_share(mix(modes.mH.to(kspace.dtype), kspace), coverage, edge)
    calm = powers[signal < 0.25]
    # Where signal outweighs the noise even here, some of it would pass, and noise matters little.
    swamped = len(calm) == 0 or (powers * signal).sum() > 0.6 * powers.sum()
    if swamped or not powers[0] > 1e-6 * powers[-1]:
        return None
    noise = torch.maximum(powers * (1 - signal), powers.clamp(max=calm.median()))
    # White noise alone spreads the powers of so few samples this far (Marchenko and Pastur).
    chance = ((1 + (coils / count) ** 0.5) / (1 - (coils / count) ** 0.5)) ** 2
    return (modes * noise) @ modes.mH if noise.max() > 1.5 * chance * noise.min() else None


def _signal_share(kspace: Tensor, coverage: Coverage, edge: Tensor) -> Tensor:
    """Estimate how much (coils,) of the power at the edge of k-space (coils, ...) is signal.

    Signal grows towards the centre, or lies in some places of the image. Noise does neither.
    """
    count, power = int(edge.sum()), kspace.abs().square()
    growth = power[:, coverage.ring(0.4, 0.65)].mean(1) / power[:, edge].mean(1) - 1
    tiles = F.adaptive_avg_pool2d(coverage.images(kspace * edge).abs().square(), 6).flatten(1)
    uneven = tiles.var(1) / tiles.mean(1).square()
    # A receiver's filter dims the image's ends in all coils alike, and chance adds a little.
    uneven = (uneven - uneven.min() - 2 * tiles.shape[1] / count).clamp(min=0)
    # Gaps between the measured points smear signal over the image, and hide that much of it.
    placed = 2 * (uneven / coverage.fill).sqrt()
    return torch.maximum(growth - 3 * (2 / count) ** 0.5, placed).clamp(0, 1).nan_to_num(1)


def is_noise_only(kspace: Tensor, coverage: Coverage) -> bool:
    """Say whether the centre of k-space (coils, ...) is hardly stronger than its edge."""
    centre = kspace.flatten(1)[:, coverage.radius.flatten().argsort()[:36]]
    return float(centre.abs().square().mean()) / 2 < 3 * estimate_variance(kspace, coverage)
