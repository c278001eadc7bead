import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.trajectory import NonCartesian, Trajectory
from lightning_vrld.sampling.draws import partition
from tests.builders import dense

KINDS = ["mri", "complex mri", "radial mri", "parallel", "fan", "stored parallel", "stored fan"]
KINDS += ["compiled parallel", "compiled fan"]


def build(kind, height=9, width=14, blocks=6):
    if "mri" in kind:
        maps, mask = torch.randn(blocks, height, width).cfloat(), torch.rand(height, width) < 0.5
        mask[0, 0] = True
        if "radial" in kind:
            positions = (torch.rand(23, 2) - 0.5) * torch.tensor([height, width])
            trajectory = Trajectory(positions, (height, width))
            return NonCartesian(
                maps * 1j + maps.roll(1, 0), trajectory, 2, data_weights=torch.rand(23)
            )
        return MultiCoil(maps * 1j + maps.roll(1, 0), mask, 2 if "complex" in kind else 1)
    angles = tuple((torch.rand(blocks) * math.tau).tolist())
    source = 40.0 if "fan" in kind else math.inf
    geometry = Geometry((height, width), angles, 17, 1.3, 0.7, source)
    projector = CompiledProjector if "compiled" in kind else Projector
    operator = projector(geometry, torch.rand(blocks, 17) + 0.5)
    if "stored" in kind:
        operator.prepare(partition(blocks, 2))
    return operator


@given(st.sampled_from(KINDS), *[st.integers(2, 15)] * 2, st.integers(1, 7), st.integers(1, 3))
def test_the_adjoint_is_exact(kind, height, width, blocks, chains):
    operator = build(kind, height, width, blocks)
    x = torch.randn(chains, *operator.shape)
    forward = operator.forward(x)
    y = torch.randn_like(forward)
    gap = (forward.conj() * y).real.sum() - (x * operator.adjoint(y)).sum()
    assert gap.abs() < 1e-5 * forward.norm() * y.norm()


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_autograds_and_subsets_average_to_the_whole(kind):
    operator = build(kind)
    y, x = operator.forward(torch.randn(1, *operator.shape))[0], torch.randn(2, *operator.shape)
    likelihood, leaf = GaussianLikelihood(operator, y, 0.5), x.clone().requires_grad_()
    values = torch.view_as_real(y) if y.is_complex() else y
    residual = leaf.flatten(1) @ dense(operator.forward, operator.shape).T - values.flatten()
    (expected,) = torch.autograd.grad(residual.square().sum() / (2 * 0.5), leaf)
    close = {"atol": 1e-4 * float(expected.abs().max()), "rtol": 0}
    torch.testing.assert_close(likelihood.gradient(x, operator.everything), expected, **close)
    mean = sum(likelihood.gradient(x, subset) for subset in partition(6, 2)) / 3
    torch.testing.assert_close(mean, expected, **close)
    two_passes = likelihood.gradient(x, (1, 4)) - 0.8 * likelihood.gradient(x.flip(0), (1, 4))
    torch.testing.assert_close(
        likelihood.difference(x, x.flip(0), 0.8, (1, 4)), two_passes, **close
    )


class Accelerator(str):
    """The CPU, for torch, but no CPU to an operator that asks."""

    type = "accelerator"


@pytest.mark.parametrize("kind", ["mri", "complex mri", "radial mri"])
def test_the_branches_for_gpus_give_the_matrixs_gradient_on_a_cpu(kind):
    operator = build(kind)
    matrix, x = dense(operator.forward, operator.shape), torch.randn(2, *operator.shape)
    y = operator.forward(x)
    operator.device, expected = Accelerator("cpu"), (x.flatten(1) @ matrix.T @ matrix).view_as(x)
    for found in (operator.adjoint(y), operator.normal(x, operator.everything)):
        assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("kind", ["mri", "stored fan"])
def test_the_norm_is_the_top_singular_value(kind):
    operator = build(kind)
    exact = torch.linalg.matrix_norm(dense(operator.forward, operator.shape), 2) ** 2
    assert operator.norm() == pytest.approx(float(exact), rel=0.05)
