import fastmri
import numpy as np
import pytest
import sigpy.mri
import torch

from lightning_vrld.config import MaskSettings
from lightning_vrld.mri import coils
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.masks import draw


@pytest.mark.parametrize("shape", [(12, 10), (11, 15)])
def test_mri_data_are_fastmris_centred_fft(shape):
    maps, image = coils.birdcage_maps(3, shape), torch.randn(shape)
    kspace = torch.view_as_complex(fastmri.fft2c(torch.view_as_real(maps * image)).contiguous())
    operator = MultiCoil(maps, draw(MaskSettings("radial", 2), shape))
    torch.testing.assert_close(operator.forward(image[None, None])[0], operator.gather(kspace))


def test_birdcage_maps_are_sigpys():
    expected = sigpy.mri.birdcage_maps((7, 12, 17), r=1.5, nzz=1)
    np.testing.assert_allclose(coils.birdcage_maps(7, (12, 17)), expected, atol=1e-5)


def test_compression_keeps_the_gradient():
    maps, mask = coils.birdcage_maps(96, (24, 24)), draw(MaskSettings(), (24, 24))
    few = coils.mix(coils.balanced(coils.principal_coils(maps, 0.999)), maps)
    x = torch.randn(1, 1, 24, 24)
    whole, part = (MultiCoil(m, mask).normal(x, tuple(range(len(m)))) for m in (maps, few))
    assert len(few) <= 12
    assert (whole - part).norm() < 0.005 * whole.norm()


@pytest.mark.parametrize("shape", [(12, 10), (11, 15)])
def test_only_the_points_of_the_mask_are_gathered(shape):
    mask, kspace = torch.rand(shape) < 0.3, torch.randn(1, *shape, dtype=torch.complex64)
    found = MultiCoil(torch.ones_like(kspace), mask).gather(kspace)
    torch.testing.assert_close(found.abs().sort()[0], kspace[:, mask].abs().sort()[0])
