"""Problems whose posteriors are known in closed form."""

from collections import deque

import deepinv
import pytest
import torch

from lightning_vrld import sample_posterior
from lightning_vrld.config import LikelihoodSettings, MaskSettings
from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.core.problem import Problem
from lightning_vrld.ct.geometry import half_circle
from lightning_vrld.ct.projector import Projector
from lightning_vrld.methods.normalising import estimator_for
from lightning_vrld.methods.table import build_method
from lightning_vrld.mri import coils
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.lines import Lines
from lightning_vrld.mri.masks import draw
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.sampling.draws import Draws, chain_generators, partition
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.system.seeding import generator
from tests.builders import dense, smooth_gaussian

SIDE = 12
PRIOR = smooth_gaussian(SIDE)
TRUTH = PRIOR.sample(1, generator(1)).view(1, 1, SIDE, SIDE)


def gaussian_problem(scan, noise=0.02, **settings):
    """Return a problem with a Gaussian prior, its matrix, and its exact posterior."""
    if scan == "mri":
        maps = coils.birdcage_maps(4, (SIDE, SIDE))
        operator, batch = MultiCoil(maps, draw(MaskSettings("radial", 4), (SIDE, SIDE))), 2
    elif scan == "lines":
        mask = (torch.arange(SIDE) % 5 == 1).expand(SIDE, SIDE)
        operator, batch = Lines(coils.birdcage_maps(6, (SIDE, SIDE)), mask), 6
    else:
        operator, batch = Projector(half_circle((SIDE, SIDE), 12)), 2
        operator.prepare(partition(12, batch))
        noise *= operator.norm() ** 0.5
    y = operator.forward(TRUTH)[0]
    values = torch.view_as_real(y) if y.is_complex() else y
    values += noise * torch.randn(values.shape, generator=generator(2))
    problem = Problem(
        GaussianLikelihood(operator, y, noise**2),
        PRIOR,
        operator.adjoint(y[None])[0] / operator.norm(),
        estimator_for(LikelihoodSettings(**settings), operator.blocks, batch),
        Draws("spaced", 0),
    )
    matrix = dense(operator.forward, operator.shape)
    return problem, matrix, PRIOR.posterior(matrix, values.flatten(), noise**2)


def solve(problem, name, chains, pairs=False, **options):
    method = build_method(name, options)
    if pairs:
        generators = chain_generators(3, range(chains), True, problem.guess.device)
        start = Chains(method.start(problem, generators))
        return deque(method.run(problem, start, generators), maxlen=1)[0]
    start = Chains(method.start(problem, [generator(3, chain) for chain in range(chains)]))
    return deque(method.run(problem, start, [generator(4)]), maxlen=1)[0]


def gaps(samples, posterior):
    """Return the samples' variance over the exact one, and their mean's error in its units."""
    samples, exact = samples.flatten(1), posterior.covariances[0].diag()
    error = ((samples.mean(0) - posterior.means[0]).square() / exact).mean().sqrt()
    return float((samples.var(0) / exact).mean()), float(error)


def assert_matches(samples, posterior, variance=0.15, mean=0.2):
    ratio, error = gaps(samples, posterior)
    assert ratio == pytest.approx(1, abs=variance)
    assert error < mean


def deblurred(chains, scale=1.0):
    """Return `sample_posterior`'s samples for a deepinv blur, and the exact posterior."""
    kernel = deepinv.physics.functional.gaussian_blur(sigma=(1.0, 1.0))
    physics = deepinv.physics.BlurFFT((1, SIDE, SIDE), kernel)
    y = physics.A(TRUTH) + 0.01 * torch.randn(TRUTH.shape, generator=generator(2))

    def denoiser(x, sigma):
        return scale * PRIOR(x / scale, sigma / scale)

    samples = sample_posterior(physics, scale * y, denoiser, 0.01 * scale, chains, seed=0)
    return samples / scale, PRIOR.posterior(dense(physics.A, (1, SIDE, SIDE)), y.flatten(), 1e-4)


def mixture_weight_gap(reading, weights=(0.5, 0.3, 0.2)):
    """Measure one pixel of two, under a prior with three modes, and compare their weights.

    At a reading of 0 the data hardly choose between the modes. At 0.2 they favour one threefold.
    """
    means = torch.tensor([[-0.1, -0.6], [0.1, 0.6], [0.0, 0.0]])
    covariances = torch.tensor([0.04, 0.005]).diag().expand(3, 2, 2)
    prior = GaussianMixture(torch.tensor(weights), means, covariances)
    physics = deepinv.physics.Inpainting((1, 1, 2), torch.tensor([[[1.0, 0.0]]]))
    y = torch.tensor([reading, 0.0]).view(1, 1, 1, 2)
    samples = sample_posterior(physics, y, prior, 0.05, chains=1000)
    exact = prior.posterior(torch.tensor([[1.0, 0.0]]), torch.tensor([reading]), 0.05**2)
    return float((exact.membership(samples).mean(0) - exact.weights).abs().max())
