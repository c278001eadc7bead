import math

import deepinv
import fastmri
import numpy as np
import pytest
import sigpy.mri
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld.errors import InputError
from lightning_vrld.physics import coils
from lightning_vrld.physics.ct import Projector
from lightning_vrld.physics.fbp import fbp
from lightning_vrld.physics.geometry import Geometry, half_circle
from lightning_vrld.physics.likelihood import GaussianLikelihood
from lightning_vrld.physics.masks import Mask
from lightning_vrld.physics.mri import MultiCoil
from lightning_vrld.sampling.subsets import partition
from tests.builders import dense, ellipse_image, ellipse_sinogram

KINDS = ["mri", "complex mri", "parallel", "fan", "stored parallel", "stored fan"]


def build(kind, height=9, width=14, blocks=6):
    if "mri" in kind:
        maps, mask = torch.randn(blocks, height, width).cfloat(), torch.rand(height, width) < 0.5
        mask[0, 0] = True
        return MultiCoil(maps * 1j + maps.roll(1, 0), mask, 2 if "complex" in kind else 1)
    angles = tuple((torch.rand(blocks) * math.tau).tolist())
    source = 40.0 if "fan" in kind else math.inf
    geometry = Geometry((height, width), angles, 17, 1.3, 0.7, source)
    operator = Projector(geometry, torch.rand(blocks, 17) + 0.5)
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


@pytest.mark.parametrize("kind", ["mri", "stored fan"])
def test_the_norm_is_the_top_singular_value(kind):
    operator = build(kind)
    exact = torch.linalg.matrix_norm(dense(operator.forward, operator.shape), 2) ** 2
    assert operator.norm() == pytest.approx(float(exact), rel=0.05)


@pytest.mark.parametrize("shape", [(12, 10), (11, 15)])
def test_mri_data_are_fastmris_centred_fft(shape):
    maps, image = coils.birdcage_maps(3, shape), torch.randn(shape)
    kspace = torch.view_as_complex(fastmri.fft2c(torch.view_as_real(maps * image)).contiguous())
    operator = MultiCoil(maps, Mask("radial", 2).draw(shape))
    torch.testing.assert_close(operator.forward(image[None, None])[0], operator.gather(kspace))


def test_birdcage_maps_are_sigpys():
    expected = sigpy.mri.birdcage_maps((7, 12, 17), r=1.5, nzz=1)
    np.testing.assert_allclose(coils.birdcage_maps(7, (12, 17)), expected, atol=1e-5)


def test_compression_keeps_the_gradient():
    maps, mask = coils.birdcage_maps(96, (24, 24)), Mask().draw((24, 24))
    few = coils.mix(coils.balanced(coils.principal_coils(maps, 0.999)), maps)
    x = torch.randn(1, 1, 24, 24)
    whole, part = (MultiCoil(m, mask).normal(x, tuple(range(len(m)))) for m in (maps, few))
    assert len(few) <= 12
    assert (whole - part).norm() < 0.005 * whole.norm()


@pytest.mark.parametrize("size", [63, 64])
def test_projections_are_deepinvs(size):
    image = torch.from_numpy(ellipse_image(size))[None, None]
    expected = deepinv.physics.Tomography(30, size, normalize=False).A(image)[0, 0].T
    found = Projector(half_circle((size, size), 30)).forward(image)[0]
    assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize(
    ("source", "arc"), [(math.inf, 180), (math.inf, 360), (150.0, 360), (150.0, 250)]
)
def test_projections_and_fbp_match_analytic_ellipses(source, arc):
    angles = np.radians(np.sort(np.random.default_rng(0).uniform(-0.4, 0.4, arc) + np.arange(arc)))
    geometry = Geometry((96, 96), tuple(angles), 150, 0.8, 3.5, source)
    image = torch.from_numpy(ellipse_image(96))
    exact = torch.from_numpy(ellipse_sinogram(96, angles, geometry.positions(), source))
    assert (Projector(geometry).forward(image[None, None])[0] - exact).norm() < 0.015 * exact.norm()
    assert (fbp(exact, geometry) - image).norm() < 0.07 * image.norm()


@pytest.mark.parametrize("acceleration", [8, 12])
def test_radial_masks_reach_the_papers_accelerations(acceleration):
    reached = 1 / Mask("radial", acceleration).draw((256, 256)).float().mean()
    assert float(reached) == pytest.approx(acceleration, rel=0.025)


@pytest.mark.parametrize("kind", ["radial", "equispaced", "random"])
def test_masks_reach_their_acceleration_and_hold_the_centre(kind):
    mask = Mask(kind, 4).draw((200, 320))
    assert 1 / float(mask.float().mean()) == pytest.approx(4, rel=0.15)
    assert mask[100, 160]


def test_a_centre_over_budget_is_refused_with_both_values():
    with pytest.raises(InputError, match=r"0\.3 .* 8"):
        Mask("equispaced", 8, centre=0.3)
