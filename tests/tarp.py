"""Tests of accuracy with random points (Lemos et al. 2023): a check of the joint posterior."""

import torch
from torch import Tensor


def tarp_coverage(samples: Tensor, truths: Tensor, references: Tensor) -> tuple[Tensor, Tensor]:
    """Return credibility levels and the coverage reached at each, which agree for a true posterior.

    Args:
        samples: Posterior samples (problems, chains, ...).
        truths: What each problem's data were made from (problems, ...).
        references: A point for each problem (problems, ...). These must depend on the data, or a
            sampler that ignores the data and draws from the prior passes.
    """
    problems, chains = samples.shape[:2]
    distances = (samples - references[:, None]).flatten(2).norm(dim=2)
    radius = (truths - references).flatten(1).norm(dim=1)
    # The truth's rank among the samples is uniform on 0..chains.
    ranks = (distances < radius[:, None]).sum(1).cpu()
    coverage = torch.bincount(ranks, minlength=chains + 1).cumsum(0) / problems
    return torch.arange(1, chains + 2) / (chains + 1), coverage


def tarp_gap(samples: Tensor, truths: Tensor, references: Tensor) -> float:
    """Return the largest gap from the diagonal. Chance passes 1.63 / sqrt(problems) once in 100."""
    levels, coverage = tarp_coverage(samples, truths, references)
    return float((coverage - levels).abs().max())
