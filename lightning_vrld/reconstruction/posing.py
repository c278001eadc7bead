"""Pose a scan as a problem in the prior's range, and bring its solutions back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_vrld.physics import coils
from lightning_vrld.physics.likelihood import GaussianLikelihood
from lightning_vrld.physics.mri import MultiCoil
from lightning_vrld.physics.operator import Operator
from lightning_vrld.physics.problem import Problem
from lightning_vrld.physics.scan import VERSION, Coils, Scan
from lightning_vrld.physics.storage import Storage
from lightning_vrld.priors.imaginary import WithImaginaryPart, WithImaginaryPartV1
from lightning_vrld.priors.network import NetworkSpec
from lightning_vrld.priors.scaling import peak
from lightning_vrld.reconstruction.settings import LikelihoodSettings
from lightning_vrld.sampling.contracts import Denoiser
from lightning_vrld.sampling.subsets import Draws, partition


@dataclass(frozen=True)
class Posed:
    """A scan and its problem, whose unknown is `gain * image + origin`.

    Args:
        scan: The slice record.
        problem: What methods solve.
        gain: From the scan's units to the prior's.
        origin: Where empty space lies (channels, 1, 1).
    """

    scan: Scan
    problem: Problem
    gain: float
    origin: Tensor

    def images(self, x: Tensor) -> Tensor:
        """Turn positions (chains, channels, H, W) into outputs (chains, H, W)."""
        x = (x - self.origin.to(x.device)) / self.gain
        system = self.scan.system
        if isinstance(system, Coils) and x.shape[1] == 2:
            x = (x.square().sum(1, keepdim=True) + system.floor**2).sqrt()
        return self.scan.output(x[:, 0])

    def residuals(self, x: Tensor) -> Tensor:
        """Return each chain's data residual (chains,) over the noise level: ideally near 1."""
        likelihood = self.problem.likelihood
        misfit = likelihood.operator.misfit(x, likelihood.y)
        return misfit.sqrt() / (self.gain * self.scan.noise_std)


def pose(
    scan: Scan,
    denoiser: Denoiser,
    spec: NetworkSpec,
    settings: LikelihoodSettings,
    device: torch.device,
    storage: Storage | None = None,
    fit_batch: bool = False,
    version: int = VERSION,
) -> Posed:
    """Scale a scan by its own zero-filled or FBP image, never by its target.

    An unset batch size is the operator's choice with `fit_batch`, and else a share of the blocks.
    """
    storage = storage or Storage(device)
    system, y, guess = scan.system, scan.y, scan.guess
    operator: Operator
    if isinstance(system, Coils):
        maps = system.maps
        if settings.coil_energy is not None:
            mixes = coils.balanced(coils.principal_coils(maps, settings.coil_energy))
            maps, y = coils.mix(mixes, maps), coils.mix(mixes, y)
        if spec.channels == 2 and system.phase is not None:  # A complex prior knows the phase.
            maps, guess = maps * system.phase.conj(), guess * system.phase
        channels = 1 if system.real and spec.channels == 1 else 2
        if channels > spec.channels:
            denoiser = (WithImaginaryPartV1 if version == 1 else WithImaginaryPart)(denoiser)
        operator = MultiCoil(storage.keep(maps), system.mask, channels, device)
        subsets = 2
    else:
        operator, subsets = system.projector(device), 6

    usual = operator.batch_size() if fit_batch else -(-operator.blocks // subsets)
    estimator = settings.build(operator.blocks, usual)
    whole = settings.order == "spaced" or estimator.batch_size == operator.blocks
    operator.prepare(partition(operator.blocks, estimator.batch_size if whole else 1))

    gain = 2 / peak(guess, spec.peak_quantile)
    origin = torch.tensor([-1.0 if spec.channels == 1 else 0.0, 0.0][: operator.shape[0]])
    origin = origin.view(-1, 1, 1).to(device)
    scaled = operator.forward(origin.expand(1, *operator.shape), storage)[0]
    scaled.add_(y.to(scaled.device), alpha=gain)
    variance = (gain * scan.noise_std) ** 2
    if settings.variance is not None:
        variance = settings.variance * (1.0 if isinstance(system, Coils) else operator.norm())
    parts = torch.stack([guess.real, guess.to(torch.complex64).imag][: operator.shape[0]])
    problem = Problem(
        GaussianLikelihood(operator, scaled, variance),
        denoiser,
        gain * parts.to(device) + origin,
        estimator,
        Draws(settings.order, scan.seed),
    )
    return Posed(scan, problem, gain, origin)
