"""Bookkeeping that the baselines share."""

from torch import Tensor

from lightning_vrld.physics.problem import Problem
from lightning_vrld.sampling.contracts import Subset
from lightning_vrld.sampling.estimators import Estimate
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.sampling.watch import CHECK_EVERY, check_bounded, check_calm


def batch(problem: Problem, step: int) -> Subset:
    """Return the blocks of a step: the same that the Langevin samplers would draw."""
    return problem.draws.subset(problem.likelihood.blocks, problem.estimator.batch_size, step)


def advance(
    chains: Chains,
    position: Tensor,
    length: int,
    *,
    calls: int,
    blocks: int,
    velocity: Tensor | None = None,
) -> Chains:
    """Return the state one level on, having spent denoiser `calls` and block gradients."""
    tally = Estimate(position, position, chains.block_evaluations + blocks)
    level = chains.level + 1
    after = Chains(position, velocity, tally, level, level, chains.network_evaluations + calls)
    if level % CHECK_EVERY == 0 or level == length:
        check_bounded(position, level)
        if velocity is not None and chains.velocity is not None and level >= CHECK_EVERY:
            check_calm(position, velocity, chains.velocity, 0.0, level)
    return after
