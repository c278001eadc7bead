"""Normalise a scan to the prior's range, as a problem that any method can take."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lightning_vrld.config import LikelihoodSettings
from lightning_vrld.core import GaussianLikelihood, Problem, Scan, Storage
from lightning_vrld.core.likelihood import UnknownNoise
from lightning_vrld.methods.method import Method
from lightning_vrld.priors.protocol import Prior, in_sampled_units, peak
from lightning_vrld.sampling.contracts import Denoiser
from lightning_vrld.sampling.draws import Draws, partition
from lightning_vrld.sampling.estimators import MLVRLD, SGLD, SLVRLD, Estimator

ESTIMATORS: dict[str, type[Estimator]] = {"sgld": SGLD, "ml_vrld": MLVRLD, "sl_vrld": SLVRLD}


def estimator_for(settings: LikelihoodSettings, blocks: int, usual_batch_size: int) -> Estimator:
    """Return the estimator for a scan with so many blocks."""
    if settings.estimator == "full":
        return SGLD(blocks)
    size = min(settings.batch_size or usual_batch_size, blocks)
    kind = ESTIMATORS[settings.estimator]
    return kind(size, settings.beta, settings.p, settings.large_batch_size)


def normalise(
    scan: Scan,
    prior: Prior,
    denoiser: Denoiser,
    settings: LikelihoodSettings,
    device: torch.device,
    storage: Storage,
    method: Method,
) -> Problem:
    """Scale a scan by its first guess, never by its target. `denoiser` is the prepared prior."""
    gain = 2 / peak(
        _start(scan, method) if scan.scale_by is None else scan.scale_by, prior.peak_quantile
    )
    scan, denoiser = scan.suited(in_sampled_units(denoiser, prior), prior, settings.coil_energy)
    # With the phase in the maps, a complex prior lays out an image as a real prior does.
    channels = 1 if prior.relative_phase else prior.channels
    operator, guess = scan.operator(channels, device, storage), _start(scan, method)

    share = -(-operator.blocks // operator.usual_subsets)
    usual = operator.batch_size() if method.fits_batch else share
    estimator = estimator_for(settings, operator.blocks, usual)
    # Random subsets never come twice, so nothing is worth storing for them.
    recur = settings.order == "spaced" or estimator.batch_size == operator.blocks
    operator.prepare(partition(operator.blocks, estimator.batch_size) if recur else ())

    origin = torch.tensor([-1.0 if channels == 1 else 0.0, 0.0][: operator.shape[0]])
    origin = origin.view(-1, 1, 1).to(device)
    if scan.support is not None:
        denoiser = partial(within_support, scan.support.to(device), origin, denoiser)
    scaled = operator.forward(origin.expand(1, *operator.shape), storage)[0]
    scaled.add_(scan.y.to(scaled.device), alpha=gain)
    variance = (gain * scan.noise_std) ** 2
    if settings.variance is not None:
        variance = settings.variance * operator.nominal_norm()
    parts = torch.stack([guess.real, guess.to(torch.complex64).imag][: operator.shape[0]])
    refit = scan.refit_noise and method.refits_noise and settings.variance is None
    likelihood = (UnknownNoise if refit else GaussianLikelihood)(operator, scaled, variance)
    if method.refits_noise:
        likelihood = replace(likelihood, operator=scan.refitting(operator, gain, origin))
    start, draws = gain * parts.to(device) + origin, Draws(settings.order, scan.seed)
    return Problem(likelihood, denoiser, start, estimator, draws, gain, origin)


def within_support(
    support: Tensor, empty: Tensor, denoiser: Denoiser, x: Tensor, sigma: float
) -> Tensor:
    """Keep a prior from drawing where no data could contradict it."""
    return torch.where(support, denoiser(x, sigma), empty)


def _start(scan: Scan, method: Method) -> Tensor:
    return scan.guess if scan.start is None or method.is_baseline else scan.start
