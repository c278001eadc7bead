import pytest
import torch

from lightning_vrld import DivergenceError
from lightning_vrld.config import LikelihoodSettings, MaskSettings
from lightning_vrld.core.likelihood import homogeneous
from lightning_vrld.methods.normalising import estimator_for
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.masks import draw
from lightning_vrld.sampling.draws import Draws, partition
from lightning_vrld.sampling.growth import safe_stability
from lightning_vrld.sampling.schedules import FastSchedule
from tests.builders import dense


def growth(matrices, beta, level, stability, steps=3000):
    """Return the log of SL-VRLD's growth a step, from the recursion written out with matrices."""
    scale = stability / max(torch.linalg.eigvalsh(matrix)[-1] for matrix in matrices.values())
    x = torch.randn(len(next(iter(matrices.values()))), dtype=torch.float64)
    state, total, blocks = torch.stack([x, 0 * x, 0 * x]), 0.0, sum(map(len, matrices))
    for step in range(steps):
        x, u, g = state
        matrix = scale * matrices[Draws("spaced", 1).subset(blocks, len(min(matrices)), step)]
        g = matrix @ x + beta * (g - matrix @ (x - u))
        u = level.momentum * u - level.prior_weight * x - g
        state = torch.stack([x + u, u, g])
        total += float(state.norm().log())
        state /= state.norm()
    return total / steps


@pytest.mark.parametrize(("coils", "batch", "beta"), [(4, 2, 0.3), (8, 4, 0.0), (8, 1, 0.6)])
def test_the_measured_step_is_stable_and_near_the_largest_that_is(coils, batch, beta):
    mask = draw(MaskSettings("equispaced", 4), (4, 32))
    operator, level = MultiCoil(birdcage_maps(coils, (4, 32)), mask), FastSchedule().levels()[0]
    estimator = estimator_for(LikelihoodSettings(beta=beta), coils, batch)
    found = safe_stability(homogeneous(operator), estimator, level, operator.random_image(), 4)
    matrices = {
        subset: dense(lambda x, s=subset: operator.normal(x, s), operator.shape).double()
        for subset in partition(coils, batch)
    }
    assert growth(matrices, beta, level, found) < 0 < growth(matrices, beta, level, 4 * found)


def test_a_step_that_was_not_seen_to_be_stable_is_never_taken(monkeypatch):
    monkeypatch.setattr("lightning_vrld.sampling.growth.RUNGS", 1)
    mask = draw(MaskSettings("equispaced", 4), (4, 32))
    operator, level = MultiCoil(birdcage_maps(8, (4, 32)), mask), FastSchedule().levels()[0]
    estimator = estimator_for(LikelihoodSettings(), 8, 1)
    with pytest.raises(DivergenceError, match="Raise batch_size"):
        safe_stability(homogeneous(operator), estimator, level, operator.random_image(), 4)
